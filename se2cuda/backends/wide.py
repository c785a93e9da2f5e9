"""Wide half-angle kernels, at a cost for each pixel that does not grow with their width.

A Gaussian is a convolution of narrower Gaussians, and by Poisson summation the integral between two
of them may be taken on a coarse lattice. The error is relative, and the same at every offset, and
all weights are positive, so this is as good for the far tails in the log domain as for the peak.

On SE(2), a round Gaussian takes each slice down to the lattice, the half-angle kernel of what
variance remains acts there, and the round one goes back up. The plane and volumes are separable,
and need no middle step.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda.backends.interface import UNPRUNED, Backend, Lines, Pruning
from se2cuda.backends.operations import TILE
from se2cuda.backends.recording import flush
from se2cuda.geometry.half_angle import HalfAngle

# Of the least variance, for each round Gaussian. This share gives the coarsest lattice.
ROUND_SHARE = 1 / 3
PASS_WORK = 40  # of a pass for each cell, in taps of the stencil
SHEAR_WORK = 27  # likewise of sheared passes, for each pair of slices and unit of depth
WIDEST_PRUNED = 0.3  # the least weight on the plane at which pruned tiles beat lines, on DOTmark
SHARPEST_IN_VOLUMES = 1e8  # of their weights, which leaves room within the range of a line pass


class _Route(NamedTuple):
    """The passes of a wide kernel, along each axis in turn. None only moves its axis last."""

    down: tuple[Lines | None, ...]
    middle: HalfAngle | None = None
    up: tuple[Lines | None, ...] = ()


def alias_accuracy(depth: float, dtype: torch.dtype) -> float:
    """Return how many e-folds down each of a lattice's 12 or fewer aliases must lie."""
    return min(depth, -math.log(torch.finfo(dtype).eps)) + 1.8


def lattice_spacing(accuracy: float) -> float:
    """Return the spacing of a lattice between two Gaussians exp(-d^2) that has this accuracy."""
    return math.pi / math.sqrt(2 * accuracy)


def lattice_gain(spacing: float) -> float:
    return spacing * math.sqrt(2 / math.pi)


def _there_and_back(
    size: int, step: float, spacing: float, margin: float, gain: float
) -> tuple[Lines, Lines]:
    """Return the passes down to a lattice and back, with no point within the margin left out.

    Lengths are in widths of the passes' Gaussian.
    """
    points = math.ceil(((size - 1) * step + 2 * margin) / spacing) - 1
    return Lines(points, step, spacing, gain), Lines(size, spacing, step, 0.0)


def _separable_axis(size: int, weight: float, accuracy: float) -> tuple[Lines, Lines | None]:
    spacing = lattice_spacing(accuracy)
    if min(2 * math.sqrt(accuracy) / max(weight, 1e-100), size) < 3 * PASS_WORK:
        return Lines(size, weight, weight, 0.0), None
    gain = math.log(lattice_gain(spacing))
    return _there_and_back(size, math.sqrt(2) * weight, spacing, math.sqrt(accuracy / 2), gain)


@functools.lru_cache(maxsize=256)
def takes_only_lines(cost: HalfAngle) -> bool:
    """Return whether the whole kernel is just line passes, as a wide one on the plane is."""
    flattest, sharpest = sorted((cost.along, cost.across))
    return cost.orientations == 1 and flattest <= 0.6 and sharpest <= 1e3


def prunes(cost: HalfAngle) -> bool:
    """Return whether to prune tiles. For a wide kernel on the plane, lines are faster still."""
    return not takes_only_lines(cost) or min(cost.along, cost.across) > WIDEST_PRUNED


@functools.lru_cache(maxsize=256)
def _separable_route(sizes: Sequence[int], weights: Sequence[float], accuracy: float) -> _Route:
    down, up = zip(
        *(_separable_axis(*axis, accuracy) for axis in zip(sizes, weights, strict=True)),
        strict=True,
    )
    return _Route(down, None, up if any(up) else ())


def _work(cost: HalfAngle, height: int, width: int, depth: float, sheared: bool) -> float:
    """Return the work of a convolution, in taps of the stencil.

    Sheared passes, if allowed, cap it.
    """
    rows, columns = cost.radius(depth, height, width)
    ellipse = math.pi * depth / max(cost.along * cost.across, 1e-100)
    turns = min(
        1 + math.sqrt(depth) * cost.orientations / max(2 * math.pi * cost.turn, 1e-100),
        cost.orientations,
    )
    taps = (1 + columns / width) * min(ellipse, (2 * rows + 1) * (2 * columns + 1))
    return height * width * turns * min(taps, SHEAR_WORK * depth if sheared else math.inf)


def _lattice_route(
    cost: HalfAngle, height: int, width: int, accuracy: float, depth: float
) -> _Route | None:
    sharpest = max(cost.along, cost.across)
    step = sharpest / math.sqrt(ROUND_SHARE)
    spacing = math.pi * math.sqrt((1 - ROUND_SHARE) / accuracy)
    if step > spacing:  # the lattice would be finer than the grid
        return None
    along, across = (w / sharpest if sharpest else 1.0 for w in (cost.along, cost.across))
    sharpening = [1 / math.sqrt(1 - 2 * ROUND_SHARE * w * w) for w in (along, across)]
    scale = spacing * math.sqrt(ROUND_SHARE)
    middle = cost._replace(
        along=along * sharpening[0] * scale, across=across * sharpening[1] * scale
    )
    gain = math.log(spacing**2 / math.pi * math.sqrt(sharpening[0] * sharpening[1]))

    # The lattice points that join two cells scatter around a path. With anisotropy that path bows,
    # so a long move along one border passes outside it.
    flattest = min(along, across)
    scatter = math.sqrt(accuracy * (1 - ROUND_SHARE * flattest**2))
    bow = ROUND_SHARE * (1 - flattest**2) / 2
    reach = math.sqrt(depth / ROUND_SHARE) / max(flattest, 1e-100)
    within_depth = math.hypot(scatter, bow * reach) * math.sqrt(max(depth / accuracy, 1))

    def axis(size: int, border: int) -> tuple[Lines, Lines]:
        margin = min(scatter + bow * border * step, within_depth)
        return _there_and_back(size, step, spacing, margin, gain)

    down, up = zip(axis(height, width), axis(width, height), strict=True)
    passes = 3 * PASS_WORK * height * width
    sheared = math.isfinite(depth)
    work = passes + _work(middle, down[0].outputs, down[1].outputs, accuracy, sheared)
    pays = work < 0.8 * _work(cost, height, width, accuracy, sheared)
    return _Route(down, middle, up) if pays else None


@functools.lru_cache(maxsize=256)
def _route(
    cost: HalfAngle, height: int, width: int, dtype: torch.dtype, depth: float
) -> _Route | None:
    accuracy = alias_accuracy(depth, dtype)
    if takes_only_lines(cost):
        return _separable_route((height, width), (cost.across, cost.along), accuracy)
    return None if cost.orientations == 1 else _lattice_route(cost, height, width, accuracy, depth)


def _on_lattice(pruning: Pruning, lattice: Tensor) -> Pruning:
    """Return the pruning for a lattice.

    Its tiles do not match the masses, but they are fewer, and so fit in the lists.
    """
    lists, tiles = pruning.pair_lists, lattice[..., ::TILE, ::TILE].shape
    if lists is not None:
        lists = lists.flatten(0, -2)[: tiles.numel()]
        lists = lists.view(*tiles, -1) if len(lists) == tiles.numel() > 0 else None
    return pruning._replace(log_masses=None, pair_lists=lists)


def _passed(
    backend: Backend, field: Tensor, passes: Sequence[Lines | None], depth: float, in_logs: bool
) -> Tensor:
    """Take a pass along each of the last axes. Each puts its axis last, and so they all return."""
    kept = field.shape[: 4 - len(passes)]
    for lines in passes:
        size, *others = field.shape[len(kept) :]
        rows = field.view(kept.numel(), 1, size, math.prod(others))
        if lines:
            field = backend.line_pass(rows, lines, depth, in_logs)
        else:
            flush()
            field = rows.mT.contiguous()
        field = field.view(*kept, *others, field.shape[3])
    return field


def gibbs(
    backend: Backend,
    field: Tensor,
    cost: HalfAngle,
    depth: float,
    in_logs: bool,
    pruning: Pruning = UNPRUNED,
) -> Tensor:
    """Return `Backend.apply` or `log_apply` of the field, by the cheapest route."""
    route = _route(cost, field.shape[2], field.shape[3], field.dtype, depth)
    if route is None or (cost.orientations == 1 and pruning.cut > -math.inf and prunes(cost)):
        if in_logs:
            return backend.log_apply(field, cost, depth, pruning)
        return backend.apply(field, cost, depth)

    coarse = _passed(backend, field, route.down, depth, in_logs)
    if route.middle and in_logs:
        coarse = backend.log_apply(coarse, route.middle, depth, _on_lattice(pruning, coarse))
    elif route.middle:
        coarse = backend.apply(coarse, route.middle, depth)
    return _passed(backend, coarse, route.up, depth, in_logs)


def volume(
    backend: Backend,
    field: Tensor,
    weights: Sequence[float],
    depth: float,
    in_logs: bool,
    pruning: Pruning = UNPRUNED,
) -> Tensor:
    """Return the like of `gibbs` for volumes [batch, D, H, W], with a weight for each axis."""
    if field.shape[1] == 1:
        return gibbs(
            backend, field, HalfAngle(weights[2], weights[1], 0, 1), depth, in_logs, pruning
        )
    route = _separable_route(field.shape[1:], tuple(weights), alias_accuracy(depth, field.dtype))
    coarse = _passed(backend, field, route.down, depth, in_logs)
    return _passed(backend, coarse, route.up, depth, in_logs)
