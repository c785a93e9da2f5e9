"""Averages each class of MNIST, and of Quick, Draw! if its files are given, in four ways."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from pictures import command_line, digits, mosaic, save, sharpness
from torch import Tensor

import se2cuda

METHODS = ("$L^2$", "$\\mathbb{R}^2$", "SE(2)", "SE(2), sharpened")


def averages(images: Tensor) -> Tensor:
    mean = (images / images.sum((1, 2), keepdim=True)).mean(0)
    plane = se2cuda.image_barycenter(images, orientations=1)
    lifted = (se2cuda.image_barycenter(images, sharpen=sharpen) for sharpen in (False, True))
    return torch.stack([mean, plane, *lifted])


def main() -> None:
    parser = command_line(__doc__, "class_averages")
    parser.add_argument(
        "drawings", nargs="*", type=Path, help="an ndjson or NPY file for each class"
    )
    parser.add_argument("--count", type=int, default=100, help="the most images of a class")
    options = parser.parse_args()
    sets = {"MNIST": [digits(label)[: options.count] for label in range(10)]}
    if options.drawings:
        sets["Quick, Draw!"] = [
            torch.from_numpy(se2cuda.io.read_images(path, size=28, limit=options.count))
            for path in options.drawings
        ]
    widths = [len(classes) for classes in sets.values()]
    figure = Figure(figsize=(0.8 * sum(widths) + 2, 3.7), layout="constrained")
    axes = figure.subplots(1, len(sets), width_ratios=widths, sharey=True, squeeze=False)[0]
    for axis, (name, classes) in zip(axes, sets.items(), strict=True):
        pictures = torch.stack([averages(images) for images in classes], 1)
        usual = torch.stack([sharpness(images).mean() for images in classes])
        for method, share in zip(METHODS, (sharpness(pictures) / usual).mean(1), strict=True):
            print(f"{name}, {method}: {share:.2f} of the sharpness of an input")
        mosaic(axis, pictures / pictures.amax((0, 2, 3), keepdim=True), name, METHODS)
    save(figure, options.output)


if __name__ == "__main__":
    main()
