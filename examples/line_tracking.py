"""Tracks a line through two crossings, by a running cost from its orientation score."""

import math

import torch
from matplotlib.figure import Figure
from pictures import command_line, save
from torch import Tensor

import se2cuda

HEIGHT, WIDTH, ORIENTATIONS, STEPS = 64, 112, 24, 40
OFF_THE_LINE = 1e5  # the running cost where there is no line
PIXELS = torch.complex(
    *torch.meshgrid(torch.arange(float(WIDTH)), torch.arange(float(HEIGHT)), indexing="xy")
)


def lines() -> tuple[Tensor, Tensor]:
    """Return the points of the line to follow, and of a flatter one, which is a short cut."""
    x = torch.arange(0, WIDTH, 0.25)
    wave = ((x - 56) * (math.pi / 50)).cos()
    return torch.complex(x, 32 + 21 * wave), torch.complex(x, 32 - 12 * wave)


def distance_to(points: Tensor, places: Tensor = PIXELS) -> Tensor:
    return (places[..., None] - points).abs().amin(-1)


def track(strength: Tensor, metric: tuple[float, ...]) -> se2cuda.BridgeResult:
    """Return the paths between the ends of the line, which are cheap where it is strong."""
    a, b = torch.zeros(2, *strength.shape)
    a[0, 11, 6] = b[0, 11, 106] = 1
    cost = OFF_THE_LINE * (1 - strength.clamp(0, 1)) ** 2
    kernel = se2cuda.PathKernel(
        4.0 * STEPS, metric, steps=STEPS, running_cost=cost, forward_only=len(strength) > 1
    )
    return se2cuda.bridge(a, b, kernel)


def main() -> None:
    output = command_line(__doc__, "line_tracking").parse_args().output
    wanted, other = lines()
    noise = torch.randn(HEIGHT, WIDTH, generator=torch.Generator().manual_seed(0))
    image = (-(distance_to(torch.cat([wanted, other])) ** 2) / 2).exp() + 0.1 * noise
    score = se2cuda.lift_image(image, ORIENTATIONS)
    on_a_line = score.amax(0)[distance_to(other) < 0.5].median()
    tracks = {
        "$\\mathbb{R}^2$": track(image[None], (1, 1, 1)),
        "SE(2)": track(score / on_a_line, (1, 3, 10)),
    }
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    for axis, (name, result) in zip(figure.subplots(1, 2), tracks.items(), strict=True):
        paths = result.sample_paths(1000, generator=torch.Generator().manual_seed(0))
        strays = distance_to(wanted, torch.complex(paths[..., 0], paths[..., 1])).amax(1)
        print(f"{name}: {(strays < 3).float().mean():.0%} of the paths stay within 3 pixels of it")
        axis.imshow(image, "gray_r", vmin=0, vmax=1.3, origin="lower")
        axis.plot(*paths[:20, :, :2].permute(2, 1, 0), color="darkorange", linewidth=1, alpha=0.4)
        axis.set(title=name, xticks=[], yticks=[])
    save(figure, output)


if __name__ == "__main__":
    main()
