"""The scaling d that transports a barycenter to itself: d K d is the barycenter.

Multiplying the members' mean by d takes the barycenter's own entropic cost out of the objective,
and with it the blur (Janati, Cuturi and Gramfort, Debiased Sinkhorn barycenters, 2020).
"""

from collections.abc import Callable

from torch import Tensor

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine.state import State, masses_of

Convolve = Callable[[Tensor], Tensor]


def step_debiasing(state: State, exact: Convolve, rough: Convolve, extra_steps: int) -> Tensor:
    """Set the next d, and return the error of the present one as [problems, 1, 1].

    The plain step settles the smooth modes of d, which the plans follow. The fine ones, which K
    nearly hides, hardly move the plans. So the extra steps go on with the plans held still, with
    Nesterov's momentum, until log K d has moved as far as log d.
    """
    earlier = state.log_d
    seen = earlier + exact(earlier)
    step = (state.log_centre - seen).nan_to_num_(0, 0, 0).div_(2)
    log_d = earlier + step
    if extra_steps:
        target = rough(earlier).add_(step)
        for k in range(extra_steps):
            ahead = earlier.lerp(log_d, 1 + (k + 1) / (k + 3))
            earlier, log_d = log_d, (target - rough(ahead)).nan_to_num_(0, 0, 0).add_(ahead)
    state.next_log_d = log_d
    return (masses_of(seen) - masses_of(state.log_centre)).abs_().flatten(2).sum(2, keepdim=True)


def surviving_centre(state: State, kernel: KernelOperator) -> Tensor:
    """Return the barycenter at mass 1, with zeros in the cells that are empty at the optimum.

    Each iteration takes a share of what such a cell holds. At the optimum either a cell's mass or
    that share is zero, so the smaller is taken for it.
    """
    centre, shrinkage = state.unit_centre(), state.log_d + kernel(state.log_d) - state.log_centre
    return centre.masked_fill(shrinkage > centre * centre.shape[2:].numel(), 0)
