"""Lets a broken line among clutter flow as a porous medium, on SE(2) and on the plane."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from pictures import command_line, each_to_its_peak, mosaic, save
from torch import Tensor

import se2cuda

SIDE, SPACING, EPS, STEPS, SHOWN = 64, 0.1, 0.0128, 20, (0, 1, 4, 10, 20)
JUDGED_AT = 0.2  # the spread of the clutter at which the methods are compared
METHODS = {
    "SE(2)": (16, (1, math.sqrt(10), math.sqrt(2))),
    "$\\mathbb{R}^2$, isotropic": (1, (1, 1, 1)),
    "$\\mathbb{R}^2$, along x": (1, (1, math.sqrt(10), 1)),
}
PIXELS = torch.complex(*torch.meshgrid(*[torch.arange(float(SIDE))] * 2, indexing="xy"))


def distance_to(points: Tensor) -> Tensor:
    return (PIXELS[..., None] - points).abs().amin(-1)


def scene(curved: bool) -> dict[str, Tensor]:
    """The image, and masks of the places that are measured."""
    length = torch.arange(0, 132 if curved else 56, 0.25)
    line = 32 + 32j + 21 * (1j * length / 21).exp() if curved else 4 + 32j + length
    phase = length % 12
    dashes, gaps = line[phase < 7], line[(phase - 9.5).abs() < 0.75]
    generator, sticks = torch.Generator().manual_seed(0), [line]
    for x, y, turn in torch.rand(400, 3, generator=generator).tolist():
        stick = complex(4 + 56 * x, 4 + 56 * y) + torch.linspace(-2, 2, 17) * np.exp(
            1j * math.pi * turn
        )
        if (stick[:, None] - torch.cat(sticks)).abs().min() > 6:
            sticks.append(stick)
    from_dashes, from_clutter = distance_to(dashes), distance_to(torch.cat(sticks[1:]))
    return {
        "image": (1.3 - from_dashes.minimum(from_clutter)).clamp(0, 1),
        "dashes": from_dashes < 0.5,
        "gaps": distance_to(gaps) < 0.5,
        "clutter": from_clutter < 0.5,
        "around": (from_clutter - 2.5).abs() < 0.5,
    }


def flow(image: Tensor, orientations: int, metric: tuple[float, ...]) -> Tensor:
    kernel = se2cuda.GibbsKernel(EPS, metric, spacing=SPACING)
    return se2cuda.complete_lines(image, kernel=kernel, orientations=orientations, steps=STEPS)


def main() -> None:
    output = command_line(__doc__, "line_completion").parse_args().output
    figure = Figure(figsize=(12, 8.4), layout="constrained")
    rows = figure.subplots(2, 2, width_ratios=(2, 1.1))
    for (left, right), name in zip(rows, ("straight", "curved"), strict=True):
        parts = scene(name == "curved")
        flows = torch.stack([flow(parts["image"], *method) for method in METHODS.values()])
        mosaic(
            left, each_to_its_peak(flows[:, SHOWN]), f"{name}, after {SHOWN} steps", list(METHODS)
        )
        for method, frames in zip(METHODS, flows, strict=True):
            level = {part: frames[:, parts[part]].mean(1) for part in parts if part != "image"}
            filled, spread = level["gaps"] / level["dashes"], level["around"] / level["clutter"]
            right.plot(spread, filled, ".-", label=method)
            judged = np.interp(JUDGED_AT, spread, filled, right=math.nan)
            print(f"{name}, {method}: gaps are {judged:.2f} filled at a spread of {JUDGED_AT}")
        right.axvline(JUDGED_AT, color="grey", linestyle=":")
        right.set(
            xlabel="spread of the clutter",
            ylabel="filling of the gaps",
            xlim=(0, 1),
            ylim=(0, 1.05),
        )
    rows[0, 1].legend(loc="lower right")
    save(figure, output)


if __name__ == "__main__":
    main()
