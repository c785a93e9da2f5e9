"""The grid of barycenters between four images, on the plane and on SE(2)."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from pictures import command_line, digits, mosaic, save, sharpness

import se2cuda

SIDE = 5


def main() -> None:
    parser = command_line(__doc__, "four_corners")
    parser.add_argument(
        "files", nargs="*", type=Path, help="whose first four images replace the digits"
    )
    options = parser.parse_args()
    corners = digits(2)[[1, 4, 11, 19]]
    if options.files:
        corners = torch.from_numpy(se2cuda.io.read_images(options.files, size=48, limit=4)[:4])
    t = torch.linspace(0, 1, SIDE)
    shares = torch.stack([1 - t, t], 1)
    weights = torch.einsum("ia,jb->ijab", shares, shares).flatten(2)
    panels = {
        "$\\mathbb{R}^2$": se2cuda.image_barycenter(corners, weights, orientations=1),
        "SE(2)": se2cuda.image_barycenter(corners, weights, sharpen=False),
        "SE(2), sharpened": se2cuda.image_barycenter(corners, weights),
    }
    darkest = max(pictures.max() for pictures in panels.values())
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    for axis, (name, pictures) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        share = sharpness(pictures[1:-1, 1:-1]).mean() / sharpness(corners).mean()
        print(f"{name}: the inner nine have {share:.2f} of the sharpness of an input")
        mosaic(axis, pictures / darkest, name)
    save(figure, options.output)


if __name__ == "__main__":
    main()
