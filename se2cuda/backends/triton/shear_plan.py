"""Chooses and launches the sheared passes."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from triton import cdiv

from se2cuda.backends import formulas
from se2cuda.backends.operations import Cellwise
from se2cuda.backends.recording import scratch
from se2cuda.backends.triton.launch import KERNELS, bits
from se2cuda.backends.triton.operations import perform
from se2cuda.backends.triton.stencil import GROUP
from se2cuda.backends.triton.stencil_plan import Window
from se2cuda.backends.wide import alias_accuracy, lattice_gain, lattice_spacing
from se2cuda.geometry.half_angle import HalfAngle

WORK_OF_A_LAUNCH = 1.5e6  # in instructions, for each program that fills the device
WORK_OF_A_STENCIL_TAP, WORK_OF_A_SHEARED_TAP = 2.4, 12  # for each cell, counted in executed PTX


class _Lattice(NamedTuple):
    """The lattice of one form, in widths of the row passes' Gaussian. It starts at `first`."""

    step: float
    drift: float
    spacing: float
    column_step: float
    first: float
    points: int


@functools.lru_cache(maxsize=64)
def _lattices(cost: HalfAngle, height: int, width: int, accuracy: float) -> list[_Lattice]:
    along, across = (min(max(weight, 1e-50), 1e50) for weight in cost[:2])
    spacing, margin, lattices = lattice_spacing(accuracy), math.sqrt(accuracy / 2), []
    axes = cost._replace(along=along, across=across).axes(torch.device("cpu"))
    for ax, ay, bx, by in axes.numpy().tolist():
        row = ax * ax + bx * bx
        step = math.sqrt(2 * row)
        drift = step * (ax * ay + bx * by) / row
        span = step * (width - 1) + abs(drift) * (height - 1) + 2 * margin
        first, points = min(drift * (height - 1), 0) - margin, math.ceil(span / spacing) + 1
        lattices.append(
            _Lattice(step, drift, spacing, along * across / math.sqrt(row), first, points)
        )
    return lattices


def _taps(step: float, depth: float, cells: int) -> int:
    return min(2 * math.ceil(math.sqrt(depth) / step + 0.5) - 1, cells)


def shear_pays(
    field: Tensor, window: Window, cost: HalfAngle, depth: float, programs_to_fill: int
) -> bool:
    """Say whether the passes execute fewer instructions than the stencil, with their launches."""
    batch, slices, height, width = field.shape
    cells = batch * cdiv(slices, GROUP.value) * GROUP.value * height * width
    stencil = WORK_OF_A_STENCIL_TAP * window.taps * window.sources
    launches = WORK_OF_A_LAUNCH * cost.orientations * programs_to_fill
    if stencil * cells < launches:
        return False
    taps = sum(
        4 * math.sqrt(depth) / lattice.spacing
        + lattice.points / width * (10 + _taps(lattice.column_step, depth, height))
        for lattice in _lattices(cost, height, width, alias_accuracy(depth, field.dtype))
    )
    return bool((stencil - WORK_OF_A_SHEARED_TAP * taps) * cells > launches)


def sheared_sum(field: Tensor, forms: Tensor, cost: HalfAngle, depth: float) -> Tensor:
    batch, slices, height, width = field.shape
    kernel, output = KERNELS["shear_pass"], scratch(field, field.shape)
    perform(Cellwise(formulas.same, output[:, None], (0.0,)))
    lattices = _lattices(cost, height, width, alias_accuracy(depth, field.dtype))
    rows = batch * slices * height
    both = scratch(field, (2, rows * max(lattice.points for lattice in lattices)))
    for m, lattice in enumerate(lattices):
        step, drift, spacing, column_step, first, points = lattice
        rough, smooth = both[:, : rows * points].view(2, batch, slices, height, points)
        passes = (
            (field, rough, width, (step, spacing, drift, -first)),
            (rough, smooth, height, (column_step, column_step, 0.0, 0.0)),
            (smooth, output, points, (spacing, step, -drift, first)),
        )
        for stage, (source, target, cells, steps) in enumerate(passes):
            strips = cdiv(height * target.shape[3], kernel.constants["CELLS"])
            sizes = stage, slices, height, source.shape[3], target.shape[3], cost.orientations, m
            numbers = (
                *map(bits, (*steps, lattice_gain(spacing))),
                _taps(steps[0], depth, cells),
                depth,
            )
            kernel(
                batch * cdiv(slices, GROUP.value) * strips,
                (forms, source, target),
                *sizes,
                *numbers,
            )
    return output
