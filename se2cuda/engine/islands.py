"""Opens a way between lumps of mass that lie far apart, by shifting each one's potential.

The dual is flat until such a way opens, so steps take hundreds of evaluations to find it. But a
constant on each island is so few unknowns that Newton's method finds the best ones exactly.
"""

import math

import numpy as np
import torch
from torch import Tensor

from se2cuda._traffic import upload
from se2cuda.engine.ascent import Ascent
from se2cuda.engine.duals import Transport

MOST_ISLANDS = 64  # each takes a convolution, and a row of a dense matrix


def best_shifts(arrivals: np.ndarray, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the shifts at which each island sends out just its own mass.

    arrivals [islands, cells] are the logs of what each brings to the cells that want mass. The
    soft maximum over the islands starts so soft that all ways are open, and hardens by stages.
    """
    shifts = np.zeros(len(own))
    arrivals = arrivals - arrivals.max(0)
    widest_gap = -arrivals[np.isfinite(arrivals)].min()

    def at(shifts: np.ndarray, soft: float) -> tuple[float, np.ndarray]:
        """Return the dual, and the share of each island in each cell."""
        logs = (arrivals + shifts[:, None]) / soft
        terms = np.exp(logs - (top := logs.max(0)))
        total = terms.sum(0)
        return own @ shifts - soft * wanted @ (top + np.log(total)), terms / total

    for soft in 2.0 ** np.arange(math.ceil(math.log2(max(widest_gap, 1))), -1, -1):
        height, shares = at(shifts, soft)
        for _ in range(50):
            defect = own - (sent := shares @ wanted)
            if abs(defect).sum() < 1e-9:
                break
            step = soft * np.linalg.solve(
                np.diag(sent + 1e-12) - shares * wanted @ shares.T, defect
            )
            step *= min(1, 20 * soft / abs(step).max())
            while (trial := at(shifts + step, soft))[0] < height - 1e-10:
                step /= 2
            shifts, (height, shares) = shifts + step, trial
    return shifts - own @ shifts


def shift_islands(ascent: Ascent, aims: np.ndarray, most_pairs: int) -> float:
    """Shift those of each balanced transport whose defect between them is over its aim.

    Return the cells of the largest of them, or 0 if none was shifted. The
    convolutions are counted, two to an evaluation.
    """
    dual, point, convolutions, largest = ascent.dual, ascent.point, 0, 0.0
    if not (isinstance(dual, Transport) and dual.is_balanced):
        return largest
    for problem, aim in enumerate(aims):
        own, other = dual.own.masses[problem, 0], dual.other.masses[problem, 0]
        logs, domain = point.logs[problem, 0], dual.domain.alone(problem)
        islands = domain.islands((own, other), dual.side)
        given, numbers = _host(own / own.sum()), islands.flatten().cpu().numpy()
        found = _host((logs + point.returned[problem, 0]).exp())
        masses, sent = (np.bincount(numbers, x / x.sum()) for x in (given, found))
        held = np.flatnonzero(masses)
        is_few = 1 < len(held) <= min(MOST_ISLANDS, 2 * most_pairs - convolutions)
        if not is_few or abs(masses - sent).sum() < aim / 2:
            continue
        is_wanted, convolutions = other > 0, convolutions + len(held)
        each = (logs.where(islands == k, -math.inf)[None, None] for k in held.tolist())
        arrivals = np.stack([_host(domain.apply(x, 1 - dual.side)[0, 0][is_wanted]) for x in each])
        wanted, shifts = _host(other[is_wanted]), np.zeros(len(masses))
        if np.isfinite(arrivals.max(0)).all():
            shifts[held] = best_shifts(arrivals, masses[held], wanted / wanted.sum())
            ascent.x[problem, 0] += upload(shifts, logs.device, logs.dtype)[islands]
            # An island's size is that of a uniform one with the same sum of squares.
            sizes = masses[held] ** 2 / np.bincount(numbers, given**2)[held]
            largest = max(largest, sizes.max())
    ascent.count += convolutions // 2
    return largest


def useful_levels(size: float) -> int:
    """Return how many levels suit islands of this many cells. Coarser ones would join them."""
    return max(int(math.log(size / 32, 4)), 0)


def _host(field: Tensor) -> np.ndarray:
    return field.flatten().cpu().to(torch.float64).numpy()
