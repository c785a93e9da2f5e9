"""Loads LieTorch's plain PyTorch layers from its wheel, which `make test` downloads.

The package itself asks for another Python and torch, and its native library may not load. Plain
PyTorch from the definitions stands in for the operators of that library.
"""

import functools
import itertools
import math
import sys
import types
from importlib import import_module
from pathlib import Path

import pytest
import torch


def offsets(size):
    return range(-(size // 2), size // 2 + 1)


@functools.cache
def turned_taps(slices, height, width, device):
    """Return the row and the column that each tap reads on each slice, in a framed kernel."""
    theta = torch.arange(slices, dtype=torch.float64) * (2 * math.pi / slices)
    dy, dx = torch.tensor([*itertools.product(offsets(height), offsets(width))]).T[..., None]

    def nearest(place, size):
        return (place.sign() * (place.abs() + 0.5 + 1e-9).floor()).clamp(-1, size).long() + 1

    rows = nearest(height // 2 + dy * theta.cos() - dx * theta.sin(), height)
    columns = nearest(width // 2 + dx * theta.cos() + dy * theta.sin(), width)
    return rows.to(device), columns.to(device)


def erosion(field, kernel):
    """A running minimum over shifted copies of the field."""
    (turns, height, width), (slices, rows, columns) = kernel.shape[1:], field.shape[2:]
    padded = torch.nn.functional.pad(field, (width // 2,) * 2 + (height // 2,) * 2, value=math.inf)
    framed = torch.nn.functional.pad(kernel, (1, 1, 1, 1), value=math.inf)
    weights = framed[(..., *turned_taps(slices, height, width, field.device))][..., None, None]
    least = torch.full_like(field, math.inf)
    for t, of_turn in zip(offsets(turns), weights.unbind(1), strict=True):
        turned, taps = padded.roll(-t, 2), itertools.product(range(height), range(width))
        for (row, column), weight in zip(taps, of_turn.unbind(1), strict=True):
            term = turned.narrow(3, row, rows).narrow(4, column, columns) + weight
            least = torch.where(term < least, term, least)
    return least


def fractional(field, metric, size, alpha, sign):
    def coordinates(t, y, x):
        h = math.pi * t / field.shape[2]
        q = h / math.tan(h) if t else 1
        return q * x + h * y, q * y - h * x, 2 * h

    taps = itertools.product(*map(offsets, size))
    c = torch.tensor([coordinates(*tap) for tap in taps], dtype=torch.float64).T.to(field.device)
    metric = metric.double()
    squares = metric.relu() @ c**2 if metric.dim() == 2 else (metric @ c).square().sum(1)
    power = alpha / (2 * alpha - 1)
    kernel = (2 * alpha - 1) * (2 * alpha) ** (-2 * power) * squares**power
    return sign * erosion(sign * field, kernel.view(-1, *size).to(field.dtype))


def dilated_projection(field, along, across, alpha):
    radius, (slices, rows, columns) = int(max(along, across) / 2), field.shape[2:]
    padded, terms = torch.nn.functional.pad(field, (radius,) * 4, value=-math.inf), []
    for o, dy, dx in itertools.product(range(slices), *[offsets(2 * radius + 1)] * 2):
        place = complex(dx, dy) * complex(math.cos(b := math.pi * o / slices), -math.sin(b))
        square = (2 * place.real / along) ** 2 + (2 * place.imag / across) ** 2
        cells = padded[:, :, o].narrow(2, dy + radius, rows).narrow(3, dx + radius, columns)
        terms.append(cells - square ** (alpha / (2 * alpha - 1)))
    return torch.stack(terms).max(0).values


@functools.cache
def lietorch_m2():
    wheels = sorted(Path(sys.prefix, "peers").glob("lietorch-*.whl"))
    if not wheels:
        pytest.skip("LieTorch's wheel is not downloaded")
    for name in ("lietorch", "lietorch.nn"):  # empty packages, so that their __init__ does not run
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(wheels[0].joinpath(*name.split(".")))]
    m2 = import_module("lietorch.nn.m2")
    m2.morphological_convolution_m2 = erosion
    m2.anisotropic_dilated_project_m2 = dilated_projection
    for (name, sign), form in itertools.product(
        (("erosion", 1), ("dilation", -1)), ("", "_nondiag")
    ):
        setattr(m2, f"fractional_{name}_m2{form}", functools.partial(fractional, sign=sign))
    return m2
