"""Finishes a transport with no blur exactly, by POT's network simplex on a few likely pairs.

Each round solves on the pairs so far, which gives a plan and so an upper bound. The c-transform of
its potential over all pairs gives a lower bound, and names the pairs that are missing.
"""

import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda.backends.cpu import CpuBackend
from se2cuda.backends.pose_operations import BestPairs
from se2cuda.geometry.pose_pairs import Move
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.pose_set import Sorted
from se2cuda.solvers.job import Job

Bracket = tuple[float, float, int]  # a lower and an upper bound, and the iterations so far
FIRST_PAIRS, FURTHER_PAIRS = 16, 8  # for each pose of either side
ROUNDING = 64 * torch.finfo(torch.float64).eps  # of a cost or a sum, relative to its terms


class Atoms(NamedTuple):
    """The poses with mass of one measure, in float64 on the CPU, and in the order of their tree."""

    poses: Tensor
    masses: Tensor  # that sum to 1

    @classmethod
    def of(cls, sets: Sorted) -> "Atoms":
        """Take them from one sorted set, in which they come first."""
        masses = sets.masses[0].cpu().double()
        count = int(masses.count_nonzero())
        return cls(sets.poses[0, :count].cpu().double(), masses[:count] / masses.sum())


def _cheapest(
    own: Atoms, other: Atoms, form: Fused, potential: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return each pose's least costs less the other's potential, [count, poses], and to where."""
    shape = 2, 1, 1, 1, min(count, len(other.poses)), len(own.poses)
    terms, places = own.poses.new_empty(shape)
    poses, logs, others = (
        x.contiguous().view(1, 1, 1, -1, x.shape[-1]) for x in (own.poses, potential, other.poses)
    )
    backend = cast(CpuBackend, backends.load("cpu", own.poses.device))
    backend.find_best_pairs(BestPairs(terms, poses, logs, others, *form, places))
    return terms[0, 0, 0].neg_(), places[0, 0, 0].long()


def _in_order(a: Atoms, b: Atoms) -> Tensor:
    """Return the pairs that match the two in their order. With those, there is always a plan."""
    ends = torch.cat([a.masses.cumsum(0)[:-1], b.masses.cumsum(0)[:-1]])
    steps = torch.where(ends.argsort(stable=True) < len(a.masses) - 1, len(b.masses), 1)
    return torch.cat([steps.new_zeros(1), steps.cumsum(0)])


@functools.cache
def _network_simplex() -> Callable[..., Any]:
    with contextlib.redirect_stdout(sys.stderr):  # POT loads any KeOps, which prints as it starts
        from ot import emd
    return cast(Callable[..., Any], emd)


def _solve(a: Atoms, b: Atoms, form: Fused, pairs: Tensor) -> tuple[float, Tensor, Tensor]:
    """Return a bound on the least cost on these pairs, and the two potentials."""
    from scipy.sparse import coo_matrix

    def costs(rows: Tensor, columns: Tensor) -> Tensor:
        return Move.between(a.poses[rows], b.poses[columns]).cost(form)

    shape = len(a.masses), len(b.masses)
    places = pairs // shape[1], pairs % shape[1]
    allowed = costs(*places)
    # The solver's own tolerances are absolute. And masses that are all 1 suffer no rounding.
    unit, most = allowed.median().item() or allowed.max().item() or 1.0, a.masses.max()
    masses = [own.masses / most for own in (a, b)]
    matrix = coo_matrix(((allowed / unit).numpy(), [x.numpy() for x in places]), shape)
    with warnings.catch_warnings():  # whatever it returns is judged below
        warnings.simplefilter("ignore")
        plan, log = _network_simplex()(
            *(x.numpy() for x in masses), matrix, 2**62, log=True, check_marginals=False
        )
    rows, columns = (torch.from_numpy(x).long() for x in (plan.row, plan.col))
    flows = torch.from_numpy(plan.data).clamp_min(0)
    # Mending its marginals moves no more than they are off, and by no more than the dearest move.
    off = sum(
        (own - torch.zeros_like(own).index_add_(0, at, flows)).abs().sum().item()
        for own, at in zip(masses, (rows, columns), strict=True)
    )
    upper = (1 + ROUNDING) * (flows @ costs(rows, columns)).item() + 2 * off * _dearest(a, b, form)
    return most.item() * upper, unit * torch.from_numpy(log["u"]), unit * torch.from_numpy(log["v"])


def _dearest(a: Atoms, b: Atoms, form: Fused) -> float:
    low, high = torch.cat([a.poses, b.poses]).aminmax(dim=0)
    width, height, angle = (high - low).tolist()
    farthest = max(form.along, form.across) * math.hypot(width, height)
    return math.hypot(farthest, form.turn * min(angle, math.pi)) ** 2


def _rounds(a: Atoms, b: Atoms, form: Fused, potential: Tensor) -> Iterator[tuple[float, float]]:
    """Yield ever closer bounds on the least cost, from any finite potential of b.

    They end once no pair is missing, and are then apart only by rounding.
    """
    origin = torch.cat([a.masses @ a.poses[:, :2], a.poses.new_zeros(1)])
    a, b = (own._replace(poses=own.poses - origin) for own in (a, b))
    sources, targets = (torch.arange(len(own.masses), device="cpu") for own in (a, b))
    pairs, lower, upper = _in_order(a, b), 0.0, math.inf
    g, f, count = potential, torch.full_like(a.masses, math.inf), FIRST_PAIRS
    while True:
        of_rows, columns = _cheapest(a, b, form, g, count)
        of_columns, rows = _cheapest(b, a, form, of_rows[0], count)
        value = a.masses @ of_rows[0] + b.masses @ of_columns[0]
        size = of_rows[0].abs().max() + of_columns[0].abs().max()
        lower = max(lower, (value - ROUNDING * size).item())
        if upper < math.inf:
            yield lower, upper
        # A pair is missing if it is cheaper than the latest plan's potentials allow.
        lowered = (of_rows[0] - f)[rows]
        missing = (
            (sources * len(targets) + columns)[of_rows < f - ROUNDING * size],
            (rows * len(targets) + targets)[of_columns + lowered < g - ROUNDING * size],
        )
        known, pairs = len(pairs), torch.cat([pairs, *missing]).unique()
        if len(pairs) == known and upper < math.inf:
            return
        cost, f, g = _solve(a, b, form, pairs)
        upper, count = min(upper, cost), FURTHER_PAIRS


def finish_exactly(
    job: Job, sets: Sequence[Sorted], form: Fused, potential: Tensor, known: Bracket
) -> Bracket:
    """Narrow the bounds on one problem at mass 1, in at least one round. job.tol is rtol.

    The potential is of b, by its given rows, and each round counts as an iteration.
    """
    (a, b), (lower, upper, spent) = map(Atoms.of, sets), known
    start = sets[1].sorted(potential[None])[0, : len(b.masses)].cpu().double()
    for low, high in _rounds(a, b, form, start.nan_to_num_(0, 0, 0)):
        lower, upper, spent = max(lower, low), min(upper, high), spent + 1
        job.report(1, spent, 1 - lower / upper if upper else 0)
        if upper - lower <= job.tol * upper or spent >= job.max_iter:
            break
    return lower, upper, spent
