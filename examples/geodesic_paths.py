"""Interpolates between two poses, and holds the path of the mass against the true geodesic."""

import math
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from pictures import command_line, each_to_its_peak, save
from torch import Tensor

import se2cuda

EPS, GRID, STEPS = 8.0, (16, 64, 64), 7


class Curve(NamedTuple):
    name: str
    metric: tuple[float, float, float]
    last_slice: int
    distance: str


CURVES = (
    Curve("U", (1, 5, 160), 12, "half_angle"),
    Curve("U", (1, 5, 16), 12, "half_angle"),
    Curve("S", (1, 7, 2.5), 0, "combined"),
)


def true_path(curve: Curve, sub_riemannian: bool = False) -> Tensor:
    w1, w2, w3 = curve.metric
    ends = (24, 40, 0), (40, 24, 2 * math.pi * curve.last_slice / GRID[0])
    metric = (w1, math.inf if sub_riemannian else w2, w3)
    return se2cuda.geometry.geodesic(*ends, metric, points=1001).poses[:, :2].float()


def trace(
    curve: Curve, kernel: se2cuda.GibbsKernel | se2cuda.HeatKernel
) -> tuple[Tensor, Tensor, float]:
    """The interpolants on the plane, their centres, and the farthest of those from the geodesic."""
    ends = torch.zeros(2, *GRID)
    ends[0, 0, 40, 24] = ends[1, curve.last_slice, 24, 40] = 1
    t = torch.linspace(0, 1, STEPS)
    masses = se2cuda.project(se2cuda.barycenter(ends, kernel, torch.stack([1 - t, t], 1)).measure)
    pixels = torch.arange(64.0)
    centres = torch.stack([masses.sum(1) @ pixels, masses.sum(2) @ pixels], 1)
    miss = (centres[:, None] - true_path(curve)).norm(dim=2).amin(1).max()
    return masses, centres, miss.item()


def main() -> None:
    output = command_line(__doc__, "geodesic_paths").parse_args().output
    figure = Figure(figsize=(11, 8.8), layout="constrained")
    for row, curve in zip(figure.subplots(len(CURVES), 4), CURVES, strict=True):
        kernels = {
            name: se2cuda.GibbsKernel(EPS, curve.metric, distance=name)
            for name in ("half_angle", "combined", "exact")
        } | {"heat": se2cuda.HeatKernel(EPS, curve.metric)}
        for axis, (name, kernel) in zip(row, kernels.items(), strict=True):
            masses, centres, miss = trace(curve, kernel)
            print(f"{curve.name} {curve.metric}, {name}: misses by {miss:.2f} pixels")
            axis.imshow(each_to_its_peak(masses).amax(0), cmap="gray_r", vmax=1.6)
            axis.plot(*true_path(curve).T, "r", label="geodesic")
            axis.plot(*true_path(curve, True).T, "r:", label="sub-Riemannian")
            axis.plot(*centres.T, "o", color="tab:blue", markersize=4, label="centre of mass")
            axis.set(
                title=f"{name}: {miss:.2f} px", xlim=(17, 47), ylim=(47, 17), xticks=[], yticks=[]
            )
        row[0].set_ylabel(f"{curve.name} curve, metric {curve.metric}", size=12)
    figure.axes[0].legend(loc="upper left", frameon=False)
    save(figure, output)


if __name__ == "__main__":
    main()
