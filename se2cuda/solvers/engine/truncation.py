"""How much of the kernel a plan takes: a stencil of some depth, all of it pruned, or all of it."""

import math
from typing import NamedTuple

from se2cuda.kernels.protocol import Traits
from se2cuda.solvers.engine import parameters


class Truncations(NamedTuple):
    """Numbers the choices from the shortest stencil up. Within a solve, a plan only ever climbs."""

    depths: tuple[float, ...]  # of each; infinite past the stencils
    pruned: int  # the same as `whole` for a kernel that does not prune
    whole: int

    @classmethod
    def of(cls, traits: Traits, tol: float) -> "Truncations":
        visible = -math.log(min(tol, parameters.COARSE_TOL))
        count = parameters.STENCILS * traits.stencils
        depths = [visible + (k + 1) * parameters.DEPTH_STEP for k in range(count)]
        return cls((*depths, *[math.inf] * (1 + traits.prunes)), count, count + traits.prunes)


def pruning_cut(tol: float) -> float:
    """Return the cut at which pruning misses a small part of tol.

    A looser one while the error is large would drop few pairs, and call for another search.
    """
    return math.log(tol)


def may_drop_the_unreached(eps_over_rho: float, tol: float) -> bool:
    """Return whether a penalty leaves next to no mass in the cells beyond the deepest stencil.

    A cell whose nearest partner costs c eps keeps about exp(-c eps / (eps + rho)) of its mass.
    """
    visible = -math.log(min(tol or 1, parameters.COARSE_TOL))
    deepest = visible + parameters.STENCILS * parameters.DEPTH_STEP
    return deepest * eps_over_rho / (1 + eps_over_rho) >= visible
