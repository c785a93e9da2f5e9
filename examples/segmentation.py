"""Trains a small network to segment thin lines under BCE and Dice, with and without transport.

Each loss is tried on true labels, and on labels that are shifted by a few pixels, and is judged on
true ones. The data are drawn here, unless a folder with images/ and masks/ is given.
"""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from pictures import command_line, mosaic, save
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, pad

import se2cuda

SIDE, PATCHES, BATCH = 48, 720, 4
SHIFT = 3  # pixels, at most, along each axis
RHO = 10.0  # about the square of that
THRESHOLDS = [k / 20 for k in range(1, 20)]
Overlap = Callable[[Tensor, Tensor], Tensor]


def drawn(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a noisy picture of up to three winding lines among blotches, and its mask."""
    fine = Image.new("L", (4 * SIDE, 4 * SIDE))
    for _ in range(random.integers(0, 4)):
        turns = gaussian_filter(random.normal(0, 0.3, 2 * SIDE), 6).cumsum()
        points = np.exp(1j * (turns + random.uniform(0, 2 * np.pi))).cumsum()
        points = 4 * (points - points[SIDE] + complex(*random.uniform(0, SIDE, 2)))
        ImageDraw.Draw(fine).line([(z.real, z.imag) for z in points], 255, 8, "curve")
    ink = np.asarray(fine.reduce(4)) / 255
    noise = random.normal(size=(3, SIDE, SIDE))
    contrast = (0.8 + 6 * gaussian_filter(noise[0], 6)).clip(0.2)
    return contrast * ink + 2 * gaussian_filter(noise[1], 2) + 0.35 * noise[2], ink > 0.5


def patches(folder: Path | None, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return images and masks [n, H, W]. Those from one file follow each other."""
    if folder is None:
        pairs = [drawn(random) for _ in range(PATCHES)]
    else:
        files, pairs = [sorted((folder / name).iterdir()) for name in ("images", "masks")], []
        for both in zip(*files, strict=True):
            image, mask = (np.asarray(Image.open(path).convert("F")) for path in both)
            corners = random.integers(0, np.array(image.shape) - SIDE + 1, (PATCHES, 2))
            for y, x in corners[: -(-PATCHES // len(files[0]))]:
                window = np.s_[y : y + SIDE, x : x + SIDE]
                pairs.append((image[window], mask[window] > mask.max() / 2))
    images, masks = (torch.tensor(np.array(part)).float() for part in zip(*pairs, strict=True))
    return (images - images.mean((1, 2), keepdim=True)) / images.std(), masks


def shifted(masks: Tensor, random: np.random.Generator) -> Tensor:
    corners = random.integers(0, 2 * SHIFT + 1, (len(masks), 2))
    both = zip(pad(masks, [SHIFT] * 4), corners, strict=True)
    return torch.stack([mask[y : y + SIDE, x : x + SIDE] for mask, (y, x) in both])


def dice_loss(guess: Tensor, masks: Tensor) -> Tensor:
    return 1 - (2 * (guess * masks).sum() + 1) / (guess.sum() + masks.sum() + 1)


def with_transport(orientations: int) -> Overlap:
    divergence = se2cuda.SinkhornLoss(
        lift="ink", orientations=orientations, marginal_penalty=RHO, tol=1e-2
    )

    def loss(guess: Tensor, masks: Tensor) -> Tensor:
        transport: Tensor = divergence(guess, masks).sum() / (RHO * (masks.sum() + SIDE))
        return dice_loss(guess, masks) + transport

    return loss


LOSSES = {"BCE and Dice": dice_loss, "+ plane": with_transport(1), "+ ink lift": with_transport(8)}


def trained(images: Tensor, masks: Tensor, overlap: Overlap, steps: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    layers: list[nn.Module] = [nn.Unflatten(1, (1, SIDE))]
    for inputs, dilation in ((1, 1), (16, 1), (16, 2), (16, 4), (16, 1)):
        layers += [nn.Conv2d(inputs, 16, 3, 1, dilation, dilation), nn.BatchNorm2d(16), nn.ReLU()]
    last = nn.Conv2d(16, 1, 1)
    last.bias = nn.Parameter(masks.mean().logit()[None])  # it starts with the right amount of ink
    network = nn.Sequential(*layers, last, nn.Flatten(1, 2))
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, steps)
    for batch in torch.randint(len(images), (steps, BATCH)):
        logits, wanted = network(images[batch]), masks[batch]
        loss = binary_cross_entropy_with_logits(logits, wanted) + overlap(logits.sigmoid(), wanted)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return network.eval().requires_grad_(False)


def dice(guess: Tensor, masks: Tensor, threshold: float) -> float:
    return 1 - float(dice_loss((guess > threshold).float(), masks))


def main() -> None:
    parser = command_line(__doc__, "segmentation")
    parser.add_argument("folder", nargs="?", type=Path, help="whose files pair up in sorted order")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=400)
    options = parser.parse_args()

    found: dict[str, list[tuple[float, ...]]] = {}
    for seed in range(options.seeds):
        random = np.random.default_rng(seed)
        images, masks = patches(options.folder, random)
        sixth = len(images) // 6
        train, tune, test = np.s_[: 4 * sixth], np.s_[4 * sixth : 5 * sixth], np.s_[5 * sixth :]
        shown = {"image": images[test] / 4 + 0.25, "truth": masks[test]}
        for kind, labels in (("true", masks), ("shifted", shifted(masks, random))):
            for name, overlap in LOSSES.items():
                start = time.perf_counter()
                network = trained(images[train], labels[train], overlap, options.steps, seed)
                pace = 1e3 * (time.perf_counter() - start) / options.steps
                guess = network(images).sigmoid()
                level = max(THRESHOLDS, key=lambda x: dice(guess[tune], masks[tune], x))
                scores = (dice(guess[test], masks[test], x) for x in (0.5, level))
                shown[f"{kind}: {name}"] = guess[test]
                found.setdefault(f"{kind}: {name}", []).append((*scores, level, pace))
    for name, runs in found.items():
        (half, tuned, level, pace), spread = np.mean(runs, 0), np.std(runs, 0)
        print(
            f"{name:21} Dice {half:.3f} +- {spread[0]:.3f} at 0.5, and {tuned:.3f} +- "
            f"{spread[1]:.3f} at a tuned threshold of {level:.2f}; {pace:.0f} ms a step"
        )
    figure = Figure(figsize=(8, 6.5), layout="tight")
    pictures = pad(torch.stack([row[:8] for row in shown.values()]), [1] * 4, value=0.3)
    mosaic(figure.subplots(), pictures, "", list(shown))
    save(figure, options.output)


if __name__ == "__main__":
    main()
