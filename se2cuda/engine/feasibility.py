"""Finds the cause when walls or a short reach leave a problem with no plan at all.

Some cells then hold more mass than all that they can reach has room for (Hall's theorem). The dual
has no maximum, and their potentials run away from the others', which shows where to look.
"""

import math

import torch
from torch import Tensor

from se2cuda._inputs import GRID, widest
from se2cuda.engine.ascent import Ascent
from se2cuda.kernels.domain import SOURCE, TARGET, reached


def _above_the_widest_gap(potentials: Tensor) -> Tensor:
    """Return those cells of each problem, in the one member whose gap is the widest."""
    ranked = potentials.flatten(2).sort(descending=True).values
    gaps, places = (ranked - ranked.roll(-1, 2)).nan_to_num_(-1, -1, -1).max(2, keepdim=True)
    is_widest = torch.zeros_like(gaps).scatter_(1, gaps.argmax(1, keepdim=True), 1) > 0
    return potentials >= ranked.gather(2, places).where(is_widest, math.inf)[..., None, None]


def check_for_room(ascent: Ascent, tol: float) -> None:
    """Raise if the cells above the widest gap in the potentials are provably such a set."""
    dual, log_u = ascent.dual, ascent.point.logs
    if (
        not dual.domain.has_gaps
        or dual.given.eps_over_rho
        or ascent.chunks[0]
        or not dual.ranks.alone
    ):
        return
    if dual.side == TARGET:
        log_u = dual.answer(ascent.work, dual.domain.apply(log_u, SOURCE), None)
    given = dual.given.scaled(dual.domain)
    chosen = _above_the_widest_gap((log_u - given.log()).nan_to_num_(*[-math.inf] * 3))
    capacity = dual.capacity(reached(dual.domain, chosen.any(1, keepdim=True), TARGET))
    if capacity is None:
        return
    held = (given * chosen).sum((1, *GRID), dtype=widest(given))
    room = capacity.sum(GRID, dtype=widest(given)).amin(1)
    if (held - room).max() > tol / 2:
        worst = (held - room).argmax()
        raise ValueError(
            f"the masses cannot {dual.demand}: {100 * held[worst]:.4g}% of the mass can reach only "
            f"cells with room for {100 * room[worst]:.4g}%; try more steps, or a longer reach"
        )
