"""The real digits, and the few functions on measures, that the benchmarks and the tests share."""

from pathlib import Path

import numpy as np
import torch

import se2cuda

METRIC = (1.0, 1.5, 3.0)


def normalised(masses):
    return masses / masses.sum((-3, -2, -1), keepdim=True)


def digits(label, count):
    """Return the first MNIST digits with this label, [count, 28, 28], from 0 to 255."""
    with np.load(Path(__file__).with_name("data") / "digits.npz") as stored:
        images = stored[str(label)]
    if count > len(images):
        raise ValueError(f"only {len(images)} digits have the label {label}, not {count}")
    return torch.from_numpy(images[:count]).float()


def lifted(images, orientations=16):
    return normalised(se2cuda.lift_image(images, orientations).clamp_min(0))


def l1(a, b):
    return (a.double().cpu() - b.double().cpu()).abs().sum().item()
