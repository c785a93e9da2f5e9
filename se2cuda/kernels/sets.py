"""The `Domain` of the half-angle kernel between two sets of poses, with its coarser levels.

Fields are [problems, 1, 1, 1, count], in the order of `Sorted`. A coarser level has a pose at the
centre of each run of four.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._traffic import upload
from se2cuda.backends import formulas
from se2cuda.backends.operations import Cellwise, Restriction
from se2cuda.backends.pose_operations import MEANS, PoseSum
from se2cuda.backends.recording import Chunk, paused, scratch
from se2cuda.geometry.pose_pairs import Move
from se2cuda.kernels.domain import SOURCE, TARGET, Coarsening, Convolver, Holds, Needs
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.pose_set import FEWEST_GROUPS, GROUP
from se2cuda.kernels.spanning_tree import SpanningTree

WIDTH = 6.0  # a level's eps over the mean cost from a pose to the centre of its run
# The most that a level's iteration is worth, and the step of eps where poses are too few to join.
STEP = 4.0
GAP = 10.0  # in eps, the cost of a move between two islands
MOST_ISLANDS = 64


def as_fields(values: Tensor) -> Tensor:
    """Return values [problems, count] as fields."""
    return values[:, None, None, None]


def _centres(poses: Tensor, masses: Tensor, form: Fused) -> tuple[Tensor, Tensor]:
    """Return the centres of runs [problems, runs, size, 3], and a problem's mean cost to them."""
    shares = (masses / masses.sum(2, keepdim=True)).nan_to_num_(0).to(poses)
    x, y, heading = poses.unbind(3)
    x, y, sine, cosine = (torch.stack([x, y, heading.sin(), heading.cos()]) * shares).sum(3)
    centres = torch.stack([x, y, sine.atan2(cosine)], 2)
    costs = Move.between(poses, centres[:, :, None]).cost(form).where(masses > 0, 0)
    return centres, (costs * masses).sum((1, 2)) / masses.sum((1, 2))


def cost_of_a_step(poses: Tensor, masses: Tensor, form: Fused) -> float:
    """Return the usual cost between neighbours in one sorted set, or infinity if none differ."""
    held = poses[masses > 0]
    costs = Move.between(held[:-1], held[1:]).cost(form)
    return float(costs[costs > 0].median().nan_to_num(math.inf, math.inf))


class Sets:
    """A fused kernel between poses [problems, count, 3] with masses [problems, count], by side."""

    has_gaps = is_made_on_the_device = False
    key = None

    def __init__(
        self, operator: KernelOperator, poses: Sequence[Tensor], masses: Sequence[Tensor]
    ) -> None:
        assert isinstance(operator.form, Fused)
        self.operator, self.form, self.eps = operator, operator.form, operator.eps
        self.backend = backends.load(operator.backend, poses[0].device)
        # Only differences count, and float32 has the digits for them only near 0.
        shares = (masses[SOURCE] / masses[SOURCE].sum(1, keepdim=True)).to(poses[SOURCE])
        origin = (poses[SOURCE] * shares[..., None]).sum(1, keepdim=True)
        origin[..., 2] = 0
        self.poses, self.masses = [own - origin for own in poses], masses
        self._in_type = {
            dtype: [own.to(dtype)[:, None, None] for own in self.poses]
            for dtype in {masses[SOURCE].dtype, self.poses[SOURCE].dtype}
        }

    def sum(self, logs: Tensor, side: int, tol: float, output: Tensor, **others: Any) -> Tensor:
        """Write log K exp of the other side's fields, leaving out under a tenth of tol."""
        poses, depth = self._in_type[logs.dtype], math.log(10 * logs.shape[4] / tol)
        step = PoseSum(output, poses[side], logs, poses[1 - side], *self.form, depth, **others)
        self.backend.perform(step)
        return output

    def shape_on(self, side: int, logs: Tensor) -> tuple[int, ...]:
        return *logs.shape[:4], self.poses[side].shape[1]

    def apply(self, logs: Tensor, side: int, depth: float = math.inf) -> Tensor:
        output = scratch(logs, self.shape_on(side, logs))
        return self.sum(logs, side, 10 * torch.finfo(logs.dtype).eps, output)

    def means(self, logs: Tensor, side: int) -> Tensor:
        """Return the `PoseSum` means [problems, MEANS, count] of a side, for the other's logs."""
        output = logs.new_empty(self.shape_on(side, logs))
        means = logs.new_empty(*logs.shape[:3], MEANS, output.shape[4])
        self.sum(logs, side, torch.finfo(logs.dtype).eps, output, means=means)
        return means[:, 0, 0]

    def convolver(self, tol: float, needs: Sequence[Needs]) -> Convolver:
        return Pruned(self, tol, needs)

    def alone(self, problem: int) -> "Sets":
        poses, masses = ([x[problem, None] for x in both] for both in (self.poses, self.masses))
        return self if len(self.masses[SOURCE]) == 1 else Sets(self.operator, poses, masses)

    def coarsened(self) -> Coarsening | None:
        """Return the sets with a quarter of the poses, unless the kernel spans them already."""
        all_poses, all_masses = (torch.cat(list(x), 1)[:, None] for x in (self.poses, self.masses))
        if not _centres(all_poses, all_masses, self.form)[1].max() > 1:
            return None
        poses, masses, spreads = [], [], [STEP / WIDTH]
        for own, mass in zip(self.poses, self.masses, strict=True):
            size = (
                GROUP
                if mass.shape[1] % GROUP == 0 and mass.shape[1] >= GROUP * FEWEST_GROUPS
                else 1
            )
            runs = mass.unflatten(1, (-1, size))
            centres, spread = _centres(own.unflatten(1, (-1, size)), runs, self.form)
            poses.append(centres)
            masses.append(runs.sum(2))
            spreads += [spread.median().item()] * (size > 1)
        eps_ratio = max(WIDTH * max(spreads[len(spreads) > 1 :]), 1)
        coarse = Sets(self.operator.at_eps(eps_ratio), poses, masses)
        transfers = Runs(self, coarse, SOURCE), Runs(self, coarse, TARGET)
        return Coarsening(coarse, transfers, eps_ratio, min(eps_ratio, STEP))

    @functools.cached_property
    def _tree(self) -> tuple[SpanningTree, Tensor, np.ndarray]:
        """The tree on both sides' poses with mass, which those are, and their problems."""
        is_held = (torch.cat(list(self.masses), 1) > 0).cpu()
        problems = is_held.nonzero()[:, 0].numpy()
        poses = torch.cat(self.poses, 1).cpu().double()[is_held]
        return SpanningTree.of(poses, problems, self.form), is_held, problems

    def islands(self, masses: Sequence[Tensor], side: int) -> Tensor:
        tree, is_held, _ = self._tree
        numbers = torch.zeros(is_held.shape, dtype=torch.int64, device="cpu")
        numbers[is_held] = torch.from_numpy(tree.lumps(GAP, MOST_ISLANDS))
        own = numbers.split([mass.shape[1] for mass in self.masses], 1)[side]
        return upload(own, masses[0].device)[None]

    def carrying_cost(self, defects: Sequence[Tensor], most: float) -> Tensor:
        """Return about what it costs to cancel what the plans' two marginals have too much of.

        The defects [problems, count] flow along a spanning tree. A flow of several poses' mass
        pushes as many of them on, and so costs that much more. No mass pays more than `most`.
        """
        tree, is_held, problems = self._tree
        signed = torch.cat([defects[SOURCE], -defects[TARGET]], 1).cpu().double()
        masses = torch.cat(list(self.masses), 1).cpu().double()
        totals = masses.sum(1, keepdim=True)
        signed -= masses * signed.sum(1, keepdim=True) / totals  # which a penalty may leave
        flows = np.abs(tree.flows(signed[is_held].numpy()))
        typical = (masses.square().sum(1) / totals[:, 0]).numpy()[problems]
        costs = self.eps * np.bincount(problems, tree.costs * flows * (1 + flows / typical))
        return upload(torch.from_numpy(costs).fmin(most * signed.abs().sum(1)), defects[0].device)


class Runs(NamedTuple):
    """The `Transfer` of one side to its coarser poses."""

    fine: Sets
    coarse: Sets
    side: int

    def restrict(self, masses: Tensor, make: Callable[[Tensor, Sequence[int]], Tensor]) -> Tensor:
        output = make(masses, self.coarse.shape_on(self.side, masses))
        is_copy = output.shape == masses.shape
        copy = Cellwise(formulas.same, output, (masses,))
        self.fine.backend.perform(copy if is_copy else Restriction(output, masses, pools=True))
        return output

    def prolong(self, values: Tensor, output: Tensor, *, adds: bool) -> None:
        if not adds:
            with paused():  # it computes with torch
                output.copy_(self._extended(values))
            return
        runs, each = (
            x[:, 0, 0, 0].unflatten(1, (values.shape[4], 1, 1, -1)) for x in (output, values)
        )
        self.fine.backend.perform(Cellwise(formulas.affine, runs, (runs, 1.0, each, 1.0, 0.0)))

    def _extended(self, x: Tensor) -> Tensor:
        """Return a coarse potential at the fine poses. It is too steep to be constant on a run.

        Its best answer on the other side has a best answer at any pose, which gives the slopes.
        """
        coarse, side, other = self.coarse, self.side, 1 - self.side
        log_masses = [as_fields(masses).to(x).log() for masses in coarse.masses]
        own = (log_masses[side] + x).nan_to_num_(-math.inf, neginf=-math.inf)
        answer = log_masses[other] - coarse.apply(own, other)
        # Both levels have one origin, since runs keep the centre of mass.
        poses, masses = (
            [fine[k] if k == side else rough[k] for k in (SOURCE, TARGET)]
            for fine, rough in ((self.fine.poses, coarse.poses), (self.fine.masses, coarse.masses))
        )
        rest = (x + coarse.apply(answer, side)).repeat_interleave(
            poses[side].shape[1] // x.shape[4], 4
        )
        return rest - Sets(coarse.operator, poses, masses).apply(answer, side)


class Pruned:
    """The `Convolver` of two sets. What it leaves out is bounded, so it need never take more."""

    truncation, is_truncated, leaves_holes, goes_stale = 0, False, False, False

    def __init__(self, sets: Sets, tol: float, needs: Sequence[Needs]) -> None:
        self._sets, self._tol, self._needs = sets, tol, needs
        self.reset()

    def reset(self) -> None:
        self.is_whole = False
        self._wanted: dict[tuple[int, torch.dtype], Tensor | None] = {}

    @property
    def name(self) -> str:
        return "whole" if self.is_whole else "pruned"

    def choose(self, *, whole: bool = False, as_before: bool = False) -> Hashable:
        self.is_whole = whole
        return whole

    def __call__(
        self, logs: Tensor, side: int, chunk: Chunk, resting: Tensor | None = None
    ) -> Tensor:
        support, _, is_read_everywhere = self._needs[side]
        if (key := (side, logs.dtype)) not in self._wanted:
            self._wanted[key] = None if support is None else support.to(logs.dtype)
        wanted = None if self.is_whole and is_read_everywhere else self._wanted[key]
        tol = 10 * torch.finfo(logs.dtype).eps if self.is_whole else self._tol
        output = scratch(logs, self._sets.shape_on(side, logs))
        return self._sets.sum(logs, side, tol, output, wanted=wanted, resting=resting)

    def refresh(self) -> bool:
        return False

    def lengthen(self, surprise: float) -> bool:
        return False

    def fit(self, holds: Holds) -> None:
        """Do nothing, since each sum finds its own depth."""

    def route(self, holds: Callable[[float], Tensor]) -> None:
        """Do nothing, for the same reason."""
