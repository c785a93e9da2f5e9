"""Finds the cause when walls or a short reach leave a problem with no plan at all.

Some cells then hold more mass than all that they can reach has room for (Hall's theorem). The dual
has no maximum, and their potentials run away from the others', which shows where to look.
"""

import math

import torch
from torch import Tensor

from se2cuda.solvers.engine.execute import Executor
from se2cuda.solvers.engine.free_marginals import SharedMarginal
from se2cuda.solvers.engine.state import totals


def _above_the_widest_gap(potentials: Tensor) -> Tensor:
    """Return those cells of each problem, in the one member whose gap is the widest."""
    ranked = potentials.flatten(2).sort(descending=True).values
    gaps, places = (ranked - ranked.roll(-1, 2)).nan_to_num_(-1, -1, -1).max(2, keepdim=True)
    is_widest = torch.zeros_like(gaps).scatter_(1, gaps.argmax(1, keepdim=True), 1) > 0
    return potentials >= ranked.gather(2, places).where(is_widest, math.inf)[..., None, None]


def check_for_room(run: Executor) -> None:
    """Raise if the cells above the widest gap in the potentials are provably such a set."""
    problem, second = run.problem, run.problem.second
    if problem.first.eps_over_rho or len(problem.chunks) > 1 or not problem.ranks.alone:
        return
    given = problem.first.given()
    chosen = _above_the_widest_gap((run.state.log_u - given.log()).nan_to_num_(*[-math.inf] * 3))
    reached = problem.kernel.reached(chosen.any(1, keepdim=True))
    if isinstance(second, SharedMarginal):  # it holds only what each member can bring there
        capacity: Tensor | None = given * problem.kernel.reached(reached, adjoint=True)
    else:
        capacity = second.capacity(reached)
    if capacity is None:
        return
    held, room = totals(given * chosen).sum(1), totals(capacity).amin(1)
    if (held - room).max() > run.tol / 2:
        worst = (held - room).argmax()
        limit = "fit under the cap" if second.has_energy else "balance"
        raise ValueError(
            f"the masses cannot {limit}: {100 * held[worst]:.4g}% of the mass can reach only cells "
            f"with room for {100 * room[worst]:.4g}%; try more steps, or a longer reach"
        )
