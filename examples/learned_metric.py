"""Recovers an unknown metric from the midpoints that it gave, by descent through a barycenter."""

import math

import torch
from matplotlib.figure import Figure
from pictures import command_line, each_to_its_peak, mosaic, save
from torch import Tensor

import se2cuda

SHAPE, EPS, PAIRS, POSES_AN_END, SEEN = (8, 24, 24), 4.0, 4, 200, 20_000
TRUE, START = (1.0, 3.0, 4.0), (1.0, 1.0, 1.0)
STEPS, RATE = 60, 0.15


def ends(generator: torch.Generator) -> Tensor:
    """[PAIRS, 2, N, H, W]: a cloud of poses on the left, and one on the right."""
    corners = torch.tensor([[5.0, 6, -1.2], [15, 6, -1.2]])
    centres = corners + torch.rand(PAIRS, 2, 3, generator=generator) * torch.tensor([3, 11, 2.4])
    scatter = torch.randn(PAIRS, 2, POSES_AN_END, 3, generator=generator).clamp(-3, 3)
    return se2cuda.lift_poses(centres[:, :, None] + scatter * torch.tensor([1, 1, 0.2]), SHAPE)


def midpoints(measures: Tensor, metric: Tensor | tuple[float, ...]) -> Tensor:
    return se2cuda.barycenter(measures, se2cuda.GibbsKernel(EPS, metric)).measure


def main() -> None:
    output = command_line(__doc__, "learned_metric").parse_args().output
    generator = torch.Generator().manual_seed(0)
    measures = ends(generator)
    poses = se2cuda.sample_poses(midpoints(measures, TRUE), SEEN, generator=generator)
    observed = se2cuda.lift_poses(poses, SHAPE)

    logs = torch.tensor(START).log().requires_grad_()
    optimiser, history = torch.optim.Adam([logs], RATE, (0.7, 0.9)), [torch.tensor(START)]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (midpoints(measures, logs.exp()) - observed).square().sum().log().backward()
        optimiser.step()
        schedule.step()
        history.append(logs.detach().exp())
    found = history[-1]
    print(f"true {TRUE}, found ({', '.join(f'{weight:.2f}' for weight in found)})")

    rows = {
        "ends": measures.sum(1),
        "observed": observed,
        "first guess": midpoints(measures, START),
        "learned": midpoints(measures, found),
    }
    figure = Figure(figsize=(11, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    pictures = each_to_its_peak(se2cuda.project(torch.stack(list(rows.values()))))
    framed = torch.nn.functional.pad(pictures, (0, 1, 0, 1), value=0.3)
    mosaic(left, framed, "midpoints, summed over orientations", list(rows))
    curves = zip(("forwards", "sideways", "turning"), torch.stack(history).T, TRUE, strict=True)
    for name, weights, truth in curves:
        (line,) = right.plot(weights, label=name)
        right.axhline(truth, color=line.get_color(), linestyle=":")
    right.set(xlabel="step", ylabel="weight", ylim=(0, math.ceil(max(TRUE)) + 1))
    right.legend(loc="lower right")
    save(figure, output)


if __name__ == "__main__":
    main()
