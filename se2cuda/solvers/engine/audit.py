"""Measures the mass that the stencils miss. It follows a plain step of u, which fixes the rest."""

import numpy as np
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda.solvers.engine.marginals import LARGEST_LOG_MASS, members, totals
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.engine.truncation import SKIPPED, plans_at


def audit(
    plans: Plans, stepped: np.ndarray, reach: np.ndarray, allowed: np.ndarray | float
) -> None:
    """Deepens the stencils that miss over the allowed share of the mass on the rungs `reach`.

    The step of u was on the rungs `stepped`, and is repeated where it no longer holds.
    """
    truncation, readout = plans.truncation, plans.readout
    if not (truncation.rungs < (reach := np.minimum(reach, truncation.whole))).any():
        return
    aimed, weights = readout.later(_aimed(plans)), readout.later(plans.residual_weights)

    def share(rungs: np.ndarray) -> np.ndarray:
        unknown = np.where(rungs == stepped, SKIPPED, rungs)
        if unknown.max() == SKIPPED:
            return np.ones(rungs.shape)
        found = readout.now(_mass(plans, unknown))
        with np.errstate(all="ignore"):
            return np.where((unknown == SKIPPED) | (weights() == 0), 1, found / aimed())

    truncation.deepen(share, reach, allowed)
    if rows := np.flatnonzero((truncation.rungs > stepped).any(1)).tolist():
        with plans.part(rows) as part:
            part.restart_u()


def unseen(plans: Plans, reach: np.ndarray) -> Tensor | None:
    """What an audit would first find: the share of its mass that each plan misses."""
    truncation = plans.truncation
    if not (suspect := truncation.rungs < (reach := np.minimum(reach, truncation.whole))).any():
        return None
    share = _mass(plans, np.where(suspect, reach, SKIPPED)) / _aimed(plans)
    return (share - 1) * (plans.residual_weights > 0)


def _aimed(plans: Plans) -> Tensor:
    return plans.for_each_plan(lambda chunk: totals(plans.first.marginal(chunk)))


def _mass(plans: Plans, rungs: np.ndarray) -> Tensor:
    """That each plan holds within its rung."""

    def of_chunk(chunk: slice) -> Tensor:
        log_u, log_v = members(plans.log_u, chunk), members(plans.log_v, chunk)
        masses = log_u.new_zeros(log_u.shape[:2].numel(), dtype=widest(log_u))
        for rung, index in plans.truncation.by_rung(rungs[:, chunk], masses.device):
            tiles = plans.tile_masses(True, chunk, np.array(rung))
            tiles = None if tiles is None else plans_at(tiles, index)
            smoothed = plans.truncation.at(rung, plans.operator, plans_at(log_v, index), tiles)
            log_mass = smoothed.add_(plans_at(log_u, index))
            log_mass.clamp_(-LARGEST_LOG_MASS, LARGEST_LOG_MASS)  # exp is slow to underflow
            masses.index_copy_(0, index, totals(log_mass.exp_()))
        return masses.view(len(plans), -1)

    return plans.for_each_plan(of_chunk)
