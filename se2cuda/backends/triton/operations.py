"""Launches each of the operations that backends/operations.py declares."""

import functools
import math

import torch
from torch import Tensor
from triton import cdiv

from se2cuda.backends import formulas
from se2cuda.backends.operations import (
    Cellwise,
    Hop,
    Operation,
    Prolongation,
    Restriction,
)
from se2cuda.backends.pose_operations import PoseSum
from se2cuda.backends.quasi_newton import QuasiNewtonStep
from se2cuda.backends.recording import scratch
from se2cuda.backends.triton import cellwise, pose_sum
from se2cuda.backends.triton.launch import KERNELS, Launch, bits

MOST_ARGUMENTS = 5
MOST_MEMBERS_IN_ONE_RUN = 16


@functools.singledispatch
def perform(operation: Operation) -> None:
    raise NotImplementedError(f"Triton has no kernel for {type(operation).__name__}")


def _cells(fields: Tensor) -> int:
    return math.prod(fields.shape[2:])


def _strides(fields: Tensor) -> tuple[int, int]:
    """Return those over the problems and the members. An axis of one is broadcast."""
    return fields.stride(0) * (len(fields) > 1), fields.stride(1) * (fields.shape[1] > 1)


def _on_strips(name: str, fields: int, arrays: tuple[Tensor, ...], *sizes: int) -> None:
    """Launch a program for each strip of this many fields, which are like the first array's."""
    kernel = KERNELS[name]
    kernel(fields * cdiv(_cells(arrays[0]), kernel.constants["CELLS"]), arrays, *sizes)


@perform.register
def _cellwise(step: Cellwise) -> None:
    """Evaluate a formula in each cell.

    A reduction is done in parts, one after another, with no atomics.
    """
    output, kernel = step.output, KERNELS["cellwise"]
    arguments = (*step.arguments, *[0.0] * (MOST_ARGUMENTS - len(step.arguments)))
    arrays = [x if isinstance(x, Tensor) else output for x in arguments]
    problems, members, *grid = torch.broadcast_shapes(output.shape, *(x.shape for x in arrays))
    cells, mode = math.prod(grid), cellwise.STORES
    if members != output.shape[1] or cells != _cells(output):
        mode = cellwise.REDUCES_MEMBERS if cells == _cells(output) else cellwise.REDUCES_CELLS
    parts = cdiv(cells, kernel.constants["CELLS"])
    if mode is cellwise.REDUCES_CELLS and parts > 1:
        output = scratch(output, (problems, members, 1, 1, parts))
    span = max(members, 1) if mode is cellwise.REDUCES_MEMBERS else 1
    if span > MOST_MEMBERS_IN_ONE_RUN:
        span = max(math.isqrt(members), MOST_MEMBERS_IN_ONE_RUN)
        output = scratch(output, (problems, cdiv(members, span), *output.shape[2:]))

    kinds, strides = 0, list(_strides(output))
    for k, x in enumerate(arguments):
        if isinstance(x, Tensor):
            kinds |= (cellwise.BY_CELL if _cells(x) > 1 else cellwise.BY_PLAN).value << 2 * k
        strides += _strides(x) if isinstance(x, Tensor) else (bits(x), 0)
    formula = getattr(cellwise, step.formula.__name__.upper()).value
    how = formula, kinds, mode.value, int(step.highest and mode is not cellwise.STORES)
    programs, sizes = problems * output.shape[1] * parts, (*how, members, span, cells, *strides)
    Launch(
        kernel, programs, (output, *arrays), sizes, step if output is step.output else None
    ).submit()
    if output is not step.output:
        _cellwise(Cellwise(formulas.same, step.output, (output,), step.highest))


@perform.register
def _restriction(step: Restriction) -> None:
    output, fine, pools = step
    problems, members, *grid = output.shape
    sizes = members, *_strides(output), *_strides(fine), *grid, *fine.shape[3:], int(pools)
    _on_strips("restriction", problems * members, (output, fine), *sizes)


@perform.register
def _prolongation(step: Prolongation) -> None:
    output, coarse, extrapolates, adds = step
    problems, members, *grid = output.shape
    sizes = members, *_strides(output), *_strides(coarse), *grid, *coarse.shape[3:]
    _on_strips(
        "prolongation", problems * members, (output, coarse), *sizes, int(extrapolates), int(adds)
    )


@perform.register
def _quasi_newton_step(step: QuasiNewtonStep) -> None:
    problems, numbers = len(step.output), (step.state, step.products, step.error, step.aim)
    limits = map(bits, (step.flatness, step.stretch, step.most_trials, step.patience))
    slots, strides = step.rows.slots, (step.error.stride(0), step.aim.stride(0))
    KERNELS["steer_searches"](problems, numbers, slots, *strides, int(step.closes), *limits)
    fields = step.output, step.history, step.state
    _on_strips("move_to_trials", problems, fields, slots, _cells(step.output))


@perform.register
def _pose_sum(step: PoseSum) -> None:
    output, tile = step.output, pose_sum.TILE.value
    (problems, members, *_, count), tiles = output.shape, cdiv(step.logs.shape[4], tile)
    plans, given = problems * members, (step.logs, step.others)
    inputs = scratch(output, (plans, tiles, pose_sum.ROWS.value, tile))
    boxes = scratch(output, (plans, pose_sum.BOX_ROWS.value, tiles))
    strides = (stride for x in given for stride in _strides(x))
    KERNELS["tile_poses"](
        plans * tiles, (inputs, boxes, *given), members, step.logs.shape[4], *strides
    )
    # What is absent is not read, but a launch needs an array of its type.
    arrays = [
        output if x is None else x
        for x in (output, step.means, step.poses, step.wanted, step.resting)
    ]
    most = 1e15 if output.dtype == torch.float32 else 1e145  # so that no 0 * inf arises
    KERNELS["pose_sum" if step.means is None else "pose_means"](
        plans * cdiv(count, tile),
        (*arrays, inputs, boxes),
        members,
        count,
        tiles,
        *(bits(min(weight, most) ** 2) for weight in (step.along, step.across, step.turn)),
        float(step.depth),
        int(step.wanted is not None),
        int(step.resting is not None),
        *[stride for x in arrays for stride in _strides(x)][:-1],
    )


@perform.register
def _hop(step: Hop) -> None:
    problems, members, slices, height, width = step.output.shape
    plans, area, logs = problems * members, height * width, step.logs
    enter = KERNELS["enter_hop"]
    entered = logs, step.before, scratch(logs, (plans, area)), scratch(logs, logs.shape)
    enter(plans * cdiv(area, enter.constants["PIXELS"]), entered, slices, area)
    hop = KERNELS["hop" if step.surcharges is None else "surcharged_hop"]
    # What is absent is not read, but a launch needs an array of its type.
    costs = (logs if x is None else x for x in (step.tolls, step.surcharges))
    corridor = (step.clear if step.wanted is None else step.wanted).view(torch.uint8)
    taps = step.clear, step.offsets, step.crossed, step.shares
    tables = step.sources, step.peaks, step.gains, step.weights
    hop(
        plans * step.sources.shape[3] * cdiv(area, hop.constants["PIXELS"]),
        (step.output, *entered, step.after, *costs, corridor, *taps, *tables),
        slices,
        area,
        width,
        *step.shares.shape[3:],
        int(step.tolls is not None),
        int(step.wanted is not None),
    )
