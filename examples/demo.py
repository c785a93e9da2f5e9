"""Turns one handwritten digit into another at 256 pixels, on the plane and on SE(2).

It measures how much each splits the strokes, and leaves files to try the command on.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from pictures import command_line, digits, each_to_its_peak, mosaic, save
from PIL import Image
from scipy import ndimage
from skimage import morphology
from torch import Tensor

import se2cuda

SIDE, PEN, FRAMES = 256, 4, 5
PAIRS = ((3, 8), (2, 7), (0, 6), (4, 9), (5, 6), (1, 7), (2, 3), (5, 8), (0, 9), (3, 5))
METHODS: dict[str, dict[str, Any]] = {
    "plane": {"orientations": 1},
    "SE(2)": {},
    "SE(2), sharpen=False": {"sharpen": False},
}
SHOWN = ("plane", "SE(2)")
VISIBLE = 0.15  # of a stroke's level at the ends of the path
SMALLEST_PIECE = 20  # pixels


def traced(label: int) -> Tensor:
    """A digit of MNIST, drawn again along its middle line with a thin pen."""
    fine = 4 * SIDE
    digit = digits(label)[0, 2:-2, 2:-2].numpy()
    smooth = ndimage.gaussian_filter(
        ndimage.zoom(digit, fine / len(digit), grid_mode=True, mode="grid-constant"), fine / 50
    )
    line = morphology.skeletonize(smooth > 0.4 * smooth.max())
    ink = ndimage.distance_transform_edt(~line) < 2 * PEN
    return torch.from_numpy(ink.reshape(SIDE, 4, SIDE, 4).mean((1, 3), np.float32))


def splitting(path: Tensor) -> tuple[float, float, float]:
    """Measure how the middle frame has split.

    Return the area that holds 90% of its ink and the length of its visible strokes, each over that
    at the ends of the path, and the number of their pieces."""
    level = path[[0, -1]].amax((1, 2)).mean()

    def measures(frame: Tensor) -> tuple[int, int, int]:
        area = int((frame.flatten().sort(descending=True).values.cumsum(0) < 0.9).sum())
        pieces = ndimage.label((frame > VISIBLE * level).numpy(), np.ones((3, 3)))[0]
        large = np.bincount(pieces.ravel()) >= SMALLEST_PIECE
        large[0] = False
        return area, morphology.skeletonize(large[pieces]).sum(), large.sum()

    first, middle, last = (np.array(measures(path[k])) for k in (0, len(path) // 2, -1))
    area, length, _ = 2 * middle / (first + last)
    return area, length, middle[2]


def path(pair: tuple[int, int], method: str, frames: int) -> Tensor:
    t = torch.linspace(0, 1, frames)
    ends = torch.stack([traced(label) for label in pair])
    return se2cuda.image_barycenter(ends, torch.stack([1 - t, t], 1), **METHODS[method])


def leave_files(folder: Path) -> None:
    for name, label, pen in (("three", 3, (20, 50, 200)), ("eight", 8, (200, 30, 30))):
        colours = 255 - traced(label).numpy()[..., None] * (255 - np.array(pen))
        Image.fromarray(colours.round().astype(np.uint8)).save(folder / f"{name}.png")
    print(f"left three.png and eight.png in {folder}")


def main() -> None:
    parser = command_line(__doc__, "demo")
    parser.add_argument("--all-pairs", action="store_true", help=f"measure {len(PAIRS)} pairs")
    options = parser.parse_args()

    start = time.perf_counter()
    paths = {method: path(PAIRS[0], method, FRAMES if method in SHOWN else 3) for method in METHODS}
    print(f"computed in {time.perf_counter() - start:.0f} s on {se2cuda.describe_backend()}")
    figure = Figure(figsize=((FRAMES * SIDE + 90) / 100, (2 * SIDE + 10) / 100), layout="tight")
    mosaic(
        figure.subplots(),
        each_to_its_peak(torch.stack([paths[method] for method in SHOWN])),
        "",
        SHOWN,
    )
    save(figure, options.output)
    leave_files(options.output.parent)

    others = PAIRS[1:] if options.all_pairs else ()
    for method, first in paths.items():
        figures = np.array(
            [splitting(first), *(splitting(path(pair, method, 3)) for pair in others)]
        )
        for name, (area, length, pieces) in {
            "3 to 8": figures[0],
            **({"mean": figures.mean(0)} if others else {}),
        }.items():
            print(f"{method}, {name}: area {area:.2f}, length {length:.2f}, pieces {pieces:.1f}")


if __name__ == "__main__":
    main()
