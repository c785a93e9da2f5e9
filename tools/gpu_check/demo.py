"""The two drawings of examples/demo.py. As a program, it solves once between small copies."""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import se2cuda
from se2cuda import backends

LEVELS = 16  # of ink in a pixel, which is stored as 15 times its level


def drawings() -> Tensor:
    """Return a 3 and an 8 from MNIST, as the demo traces them, [2, 256, 256]."""
    with Image.open(Path(__file__).with_name("three_and_eight.png")) as picture:
        ink = torch.from_numpy(np.array(picture)) / (15 * LEVELS)
    return torch.stack(ink.chunk(2, 1))


def solve_once(backend: str, device: str) -> None:
    """Take a barycenter that is just large enough for coarser grids."""
    backends.CHECKED_BATCHES = backends.CHECKED_BATCHES[:1]  # a sanitizer is too slow for the rest
    parts = se2cuda.lift_image(torch.nn.functional.avg_pool2d(drawings(), 4)).clamp_min(0)
    measures = (parts / parts.sum((1, 2, 3), keepdim=True)).to(device)
    result = se2cuda.barycenter(measures, se2cuda.GibbsKernel(2.0, (1, 1.5, 3), backend=backend))
    if not result.converged:
        sys.exit(f"the residual is {result.residual}")


if __name__ == "__main__":
    solve_once(*sys.argv[1:])
