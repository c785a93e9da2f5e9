"""Takes half steps: smooths one scaling, and moves the other towards what its marginal asks."""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends import recording
from se2cuda.backends.interface import Pruning
from se2cuda.solvers.engine.marginals import EVERY_MEMBER, Update, balance_masses, members
from se2cuda.solvers.engine.state import Plans

Omega = float | tuple[float, ...]  # for all problems, or for each
# Gets a chunk, and what its first marginals lacked before the step. It may overwrite that.
Watcher = Callable[[slice, Tensor], None]


class HalfStep(NamedTuple):
    of_u: bool
    omega: Omega = 1.0
    watcher: Watcher | None = None  # only for the last of a run, and of u
    searches: bool = True  # for the pairs of a pruned kernel; the run sets it


def iterations(omegas: Sequence[Omega], watcher: Watcher | None = None) -> list[HalfStep]:
    steps = [HalfStep(of_u, omega) for omega in omegas for of_u in (False, True)]
    return [*steps[:-1], steps[-1]._replace(watcher=watcher)] if watcher else steps


def run(plans: Plans, steps: Sequence[HalfStep], rungs: np.ndarray | None = None) -> list[Tensor]:
    """Returns each plan's error before each of the last two steps, in parts.

    That of u includes any error that the second side has left. Another run may overwrite them.
    """
    if plans.log_u.shape != plans.log_v.shape:
        plans.log_u = torch.zeros_like(plans.log_v)
    truncation = plans.truncation
    rungs = truncation.rungs if rungs is None else rungs
    if (rungs == truncation.pruned).any():
        searches = functools.partial(plans.tiles.searches, lifetime=truncation.pairs_lifetime)
        steps = [step._replace(searches=searches(step.of_u)) for step in steps]
    if recordings := _recorded(plans, steps, rungs):
        recording.replay(recordings, plans.log_v.device)
        if watcher := steps[-1].watcher:
            watcher(EVERY_MEMBER, recordings[-1].result[1])
        return [each.result[0] for each in recordings[-2:]]
    errors, remaining = deque[Tensor](maxlen=2), None
    for step in steps:
        if not step.of_u and (plans.first.softness or plans.second.softness):
            balance_masses(plans.first, plans.second, plans.log_u, plans.log_v)
        error = _step(plans, step, rungs)
        if remaining is not None:
            error = error.sum(2, keepdim=True) + remaining[..., None]
        errors.append(error)
        remaining = None if step.of_u else _finish_v(plans, rungs)
    return list(errors)


def step_u(plans: Plans, rungs: np.ndarray | None = None) -> Tensor:
    """A plain one, after a jump of v. Returns each plan's error before it.

    It searches for its pairs, and so does the next iteration, in which faint cells jump back.
    """
    plans.tiles.expire()
    (errors,) = run(plans, [HalfStep(True)], rungs)
    plans.tiles.expire()
    return errors.sum(2)


def restart_u(plans: Plans) -> None:
    """The same after a jump that some stencils may no longer reach."""
    errors, truncation = step_u(plans), plans.truncation
    on_stencils = (truncation.rungs < truncation.pruned).any()
    if on_stencils and (lost := plans.readout.now(errors) == math.inf).any():
        truncation.leave_stencils(lost)
        step_u(plans)


def _recorded(
    plans: Plans, steps: Sequence[HalfStep], rungs: np.ndarray
) -> list[recording.Recording]:
    """Of each step; or of none, if they need torch or gain nothing."""
    truncation, sides = plans.truncation, (plans.first, plans.second)
    rung = truncation.common(rungs)
    is_one_launch = len(plans.chunks) == 1 and all(side.is_one_launch for side in sides)
    if rung is None or not (plans.is_small and is_one_launch):
        return []
    operands = plans.operator, plans.residual_weights, *sides, plans.log_u, plans.log_v
    if [*map(id, operands)] != [*map(id, plans.recorded_for)]:
        plans.recorded_for, plans.recordings = operands, {}
    recordings, cut = [], truncation.cut * (rung >= truncation.pruned)
    for step in steps:
        key = rung, cut, step.of_u, step.omega, step.searches, step.watcher is None
        if key not in plans.recordings:
            work = functools.partial(_rescale, plans, step, rungs, EVERY_MEMBER)
            plans.recordings[key] = recording.record(work)
        if (recorded := plans.recordings[key]) is None:
            return []
        recordings.append(recorded)
    return recordings


def _step(plans: Plans, step: HalfStep, rungs: np.ndarray) -> Tensor:
    def rescale(chunk: slice) -> Tensor:
        error, defect = _rescale(plans, step, rungs, chunk)
        if step.watcher:
            step.watcher(chunk, defect)
        return error

    if len(plans.chunks) == 1:
        return rescale(EVERY_MEMBER)
    return plans.for_each_plan(lambda chunk: rescale(chunk).sum(2))[..., None]


def _rescale(
    plans: Plans, step: HalfStep, rungs: np.ndarray, chunk: slice
) -> tuple[Tensor, Tensor]:
    """Returns the error, and the defect if the step is watched."""
    own, other = (plans.log_u, plans.log_v) if step.of_u else (plans.log_v, plans.log_u)
    truncation, rungs = plans.truncation, rungs[:, chunk]
    masses = plans.tile_masses(step.of_u, chunk, rungs)
    if masses is not None and truncation.common(rungs) == truncation.pruned:
        tiles = plans.tiles.with_pair_lists(step.of_u, chunk, masses, step.searches)
    else:
        tiles = Pruning(log_masses=masses)
    smoothed = truncation.smooth(plans.operator, members(other, chunk), rungs, tiles)
    omega, watched = plans.numbers(step.omega), step.watcher is not None
    update = Update(chunk, members(own, chunk), smoothed, omega, watched)
    return plans.side(step.of_u).rescale(update), smoothed


def _finish_v(plans: Plans, rungs: np.ndarray) -> Tensor | None:
    def smooth(shared: Tensor, roughly: bool) -> Tensor:
        if roughly:
            return plans.operator(shared, plans.truncation.depths[0])
        deepest = plans.ranks.largest(rungs.max(1, initial=0, keepdims=True), shared.device)
        return plans.truncation.smooth(plans.operator, shared, deepest)

    return plans.second.finish(plans.log_v, smooth)
