"""Trains a small PDE network to read digits that are turned at random."""

import math
import statistics
import time

import torch
from matplotlib.figure import Figure
from pictures import command_line, digits, mosaic, save
from torch import Tensor, nn

from se2cuda.compat import lietorch

ORIENTATIONS, WINDOW, HELD_OUT = 8, (3, 5, 5), 100  # of the 500 digits of each class
EPOCHS, BATCH, RATE = 12, 32, 0.01


def turned(images: Tensor) -> Tensor:
    """Each of [n, 1, H, W] by an angle of its own."""
    angles = 2 * math.pi * torch.rand(len(images))
    cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
    maps = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    places = nn.functional.affine_grid(maps, list(images.shape), align_corners=False)
    return nn.functional.grid_sample(images, places, align_corners=False)


def network() -> nn.Module:
    """Past the lift, all that is not linear is dilation and erosion."""
    return nn.Sequential(
        lietorch.LiftM2Cartesian(1, 8, ORIENTATIONS, 5),
        nn.BatchNorm3d(8),
        lietorch.SpatialResampleM2((12, 12), mode="trilinear"),
        lietorch.CDEPdeLayerM2(8, 24, WINDOW),
        lietorch.CDEPdeLayerM2(24, 32, WINDOW),
        lietorch.SpatialResampleM2((6, 6), mode="trilinear"),
        lietorch.CDEPdeLayerM2(32, 48, WINDOW),
        lietorch.CDEPdeLayerM2(48, 64, WINDOW),
        lietorch.MaxProjectM2(),
        nn.AdaptiveMaxPool2d(1),
        nn.Flatten(),
        nn.Linear(64, 10),
    )


def split(classes: Tensor) -> tuple[Tensor, Tensor]:
    """Images and labels from [10, n, H, W]."""
    return classes.flatten(0, 1)[:, None] / 255, torch.arange(10).repeat_interleave(
        classes.shape[1]
    )


@torch.no_grad()
def read(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model.eval()(batch).argmax(1) for batch in images.split(BATCH)])


def main() -> None:
    output = command_line(__doc__, "pde_network").parse_args().output
    torch.manual_seed(0)
    classes = torch.stack([digits(label) for label in range(10)])
    images, labels = split(classes[:, HELD_OUT:])
    unseen, truth = split(classes[:, :HELD_OUT])
    unseen, model, start = turned(unseen), network(), time.perf_counter()

    optimiser = torch.optim.AdamW(model.parameters())
    steps = EPOCHS * math.ceil(len(images) / BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, steps)
    for epoch in range(1, EPOCHS + 1):
        losses = []
        for batch in torch.randperm(len(images)).split(BATCH):
            optimiser.zero_grad()
            loss = nn.functional.cross_entropy(model(turned(images[batch])), labels[batch])
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        seconds = time.perf_counter() - start
        print(f"epoch {epoch}, {seconds:.0f} s: loss {statistics.mean(losses):.3f}")
    guesses, size = read(model, unseen), sum(weights.numel() for weights in model.parameters())
    accuracy = (guesses == truth).float().mean()
    print(f"{size} parameters read {accuracy:.1%} of {len(truth)} held-out digits right")

    figure = Figure(figsize=(9, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    shown = unseen.view(10, HELD_OUT, *unseen.shape[2:])[:, :10]
    mosaic(left, shown, "held-out digits", [str(label) for label in range(10)])
    counts = torch.bincount(10 * truth + guesses, minlength=100).view(10, 10)
    right.imshow(counts, cmap="Blues", vmax=2 * HELD_OUT)
    for row, column in counts.nonzero().tolist():
        right.text(column, row, str(int(counts[row, column])), ha="center", va="center")
    right.set(title=f"read as: {accuracy:.1%} right", xticks=range(10), yticks=range(10))
    save(figure, output)


if __name__ == "__main__":
    main()
