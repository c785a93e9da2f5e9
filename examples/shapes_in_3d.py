"""Averages of three solids, by transport in a volume and by blending their voxels."""

import time

import torch
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D
from pictures import command_line, save
from skimage.measure import marching_cubes
from torch import Tensor

import se2cuda

WEIGHTS = torch.tensor([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [1, 1, 1]])
NAMES = "ring", "ring, cross", "cross", "cross, cube", "cube", "all three"


def solids(side: int) -> Tensor:
    """Return a ring, a cross and a cube, each of mass 1, and each off the middle in its own way."""
    places = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, side)] * 3, indexing="ij"))
    z, y, x = places
    ring = (torch.hypot(x, y) - 0.6).hypot(z + 0.5) < 0.2
    _, second, longest = places.abs().sort(0).values
    cross = (second < 0.18) & (longest < 0.85)
    cube = torch.stack([z - 0.45, y, x - 0.3]).abs().amax(0) < 0.4
    found = torch.stack([ring, cross, cube]).float()
    return found / found.sum((1, 2, 3), keepdim=True)


def draw(axis: Axes3D, volume: Tensor, colour: str) -> None:
    """Draw the surface at half of the density in which the mass typically lies."""
    points, faces, *_ = marching_cubes(volume.numpy(), volume.square().sum().item() / 2)
    z, y, x = points.T
    axis.plot_trisurf(x, y, faces, z, color=colour, antialiased=False)
    ends = 0, len(volume)
    axis.set(xlim=ends, ylim=ends, zlim=ends)
    axis.set_box_aspect((1, 1, 1), zoom=1.45)
    axis.set_axis_off()


def main() -> None:
    parser = command_line(__doc__, "shapes_in_3d")
    parser.add_argument("--side", type=int, default=64)
    options = parser.parse_args()
    shapes, weights = solids(options.side), WEIGHTS / WEIGHTS.sum(1, keepdim=True)
    start = time.perf_counter()
    averages = se2cuda.barycenter(shapes, se2cuda.VolumeKernel(2.0), weights).measure
    print(f"{len(weights)} barycenters took {time.perf_counter() - start:.1f} s")
    rows = {"transport": averages, "blend": torch.tensordot(weights, shapes, 1)}
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    axes = figure.subplots(len(rows), len(weights), subplot_kw={"projection": "3d"})
    for row, (method, volumes), colour in zip(axes, rows.items(), ("C0", "0.7"), strict=True):
        for axis, volume, name in zip(row, volumes, NAMES, strict=True):
            draw(axis, volume, colour)
            axis.set_title(f"{method}: {name}", size=10)
    save(figure, options.output)


if __name__ == "__main__":
    main()
