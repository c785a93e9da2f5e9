"""Averages real MNIST digits in three ways, and draws the results side by side."""

import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from pictures import command_line, digits, mosaic, save
from torch import Tensor

import se2cuda

CLASSES, IMAGES_A_CLASS, PATH_STEPS = (0, 2, 4, 5, 7), 64, 7
METHODS = ("$L^2$ mean", "$\\mathbb{R}^2$ barycenter", "SE(2) barycenter")


def averages(images: Tensor, weights: Tensor) -> Tensor:
    """[..., n, H, W] and [..., n] to [method, ..., H, W]."""
    unit = images / images.sum((-2, -1), keepdim=True)
    mean = (weights[..., None, None] * unit).sum(-3)
    plane = se2cuda.image_barycenter(images, weights, orientations=1)
    return torch.stack([mean, plane, se2cuda.image_barycenter(images, weights)])


def draw(panels: dict[str, Tensor], output: Path) -> None:
    widths = [pictures.shape[1] for pictures in panels.values()]
    figure = Figure(figsize=(sum(widths) + 1.6, 3.5), layout="constrained")
    axes = figure.subplots(1, len(panels), width_ratios=widths, sharey=True)
    for axis, (title, pictures) in zip(axes, panels.items(), strict=True):
        # All have mass 1. The three of a column share a grey scale, so darker means sharper.
        mosaic(axis, pictures / pictures.amax((0, 2, 3), keepdim=True), title, METHODS)
    save(figure, output)


def main() -> None:
    output = command_line(__doc__, "demo").parse_args().output

    start = time.perf_counter()
    t = torch.linspace(0, 1, PATH_STEPS)
    ends = torch.stack([digits(3)[0], digits(8)[3]])
    classes = torch.stack([digits(label)[:IMAGES_A_CLASS] for label in CLASSES])
    panels = {
        "A 3 turning into an 8": averages(ends, torch.stack([1 - t, t], -1)),
        f"Averages of {IMAGES_A_CLASS} digits": averages(
            classes, torch.full((IMAGES_A_CLASS,), 1 / IMAGES_A_CLASS)
        ),
    }
    seconds = time.perf_counter() - start
    draw(panels, output)
    print(f"backend: {se2cuda.describe_backend()}")
    print(f"computed in {seconds:.1f} s")


if __name__ == "__main__":
    main()
