"""Interpolates between two patches of vectors, with an isotropic and an anisotropic metric."""

import math

import torch
from matplotlib.figure import Figure
from pictures import command_line, save
from torch import Tensor

import se2cuda

SIDE, STEPS, SPACING, EPS = 48, 7, 1 / 24, 0.02
Y, X = torch.meshgrid(*[torch.arange(float(SIDE))] * 2, indexing="ij")


def patch(x: float, y: float, angle: float) -> Tensor:
    length = (1 - ((X - x) ** 2 + (Y - y) ** 2) / 16).clamp_min(0)
    return torch.tensor([math.cos(angle), math.sin(angle)])[:, None, None] * length / length.sum()


def slip(vectors: Tensor) -> float:
    """The mean angle, in degrees, between the way the mass travels and the way it points."""
    lengths = vectors.norm(dim=1)
    centres = torch.complex((lengths * X).sum((1, 2)), (lengths * Y).sum((1, 2)))
    headings = torch.complex(*vectors.sum((2, 3)).T)
    return ((centres[2:] - centres[:-2]) / headings[1:-1]).angle().abs().mean().rad2deg().item()


def main() -> None:
    output = command_line(__doc__, "orientation_fields").parse_args().output
    ends = torch.stack([patch(8, 38, -3 * math.pi / 8), patch(39, 38, 3 * math.pi / 8)])
    t = torch.linspace(0, 1, STEPS)
    weights, measures = torch.stack([1 - t, t], 1), se2cuda.lift_vectors(ends, degree=2)
    paths = {"linear blend": torch.einsum("tn,nchw->tchw", weights, ends)}
    for metric in ((1, 1, 1), (1, 5, 1)):
        kernel = se2cuda.GibbsKernel(EPS, metric, spacing=SPACING)
        path = se2cuda.barycenter(measures, kernel, weights).measure
        paths[f"metric {metric}"] = se2cuda.project_vectors(path, degree=2)

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for axis, (name, vectors) in zip(figure.subplots(1, len(paths)), paths.items(), strict=True):
        print(f"{name}: travels {slip(vectors):.0f} degrees off its own direction")
        for share, field in zip(t.tolist(), vectors, strict=True):
            lengths = field.norm(dim=0)
            shown = (lengths > 0.3 * lengths.max()) & (X % 2 == 0) & (Y % 2 == 0)
            arrows = 2.4 * field[:, shown] / lengths.max()
            colour = (share, 0.1, 1 - share)
            axis.quiver(
                X[shown],
                Y[shown],
                *arrows,
                color=colour,
                angles="xy",
                scale_units="xy",
                scale=1,
                width=0.004,
            )
        axis.set(title=name, xlim=(0, SIDE), ylim=(SIDE - 2, 14), aspect=1, xticks=[], yticks=[])
    save(figure, output)


if __name__ == "__main__":
    main()
