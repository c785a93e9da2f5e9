"""The scaling d that transports a barycenter to itself: d K d is the barycenter.

Multiplying the members' mean by d takes the barycenter's own entropic cost out of the objective,
and with it the blur (Janati, Cuturi and Gramfort, Debiased Sinkhorn barycenters, 2020).
"""

from collections.abc import Callable

from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine.state import State
from se2cuda.solvers.engine.workspace import Workspace

Convolve = Callable[[Tensor], Tensor]


def _step_length(work: Workspace, log_centre: Tensor) -> Tensor:
    """Return 1/2 for each problem, divided by the factor by which its barycenter's mass is off.

    That mass is far from 1 while the plans are wild, as after a change to a longer kernel. If d
    followed them, its fine modes would be scrambled, and the residual hardly sees those.
    """
    mass, length = work.buffer("length of step of d", (2, len(log_centre), 1, 1, 1, 1))
    work.compute(formulas.masses, mass, log_centre, 0.0, 0.0)
    work.compute(formulas.capped, length, work.compute(formulas.reciprocal, length, mass), mass)
    return work.compute(formulas.product, length, length, 0.5)


def step_debiasing(
    work: Workspace,
    state: State,
    exact: Convolve,
    rough: Convolve,
    extra_steps: int,
    error: Tensor,
) -> None:
    """Set the next d, and write the error of the present one.

    The plain step settles the smooth modes of d, which the plans follow. The fine ones, which K
    nearly hides, hardly move the plans. So the extra steps go on with the plans held still, with
    Nesterov's momentum, until log K d has moved as far as log d.
    """

    def add(output: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return work.compute(formulas.affine, output, first, 1.0, second, 1.0, 0.0)

    earlier, log_d, shape = state.log_d, state.next_log_d, state.log_d.shape
    seen = add(work.buffer("step of d", shape), earlier, exact(earlier))
    work.compute(formulas.mass_gap, error, seen, state.log_centre)
    length = _step_length(work, state.log_centre)
    step = work.compute(formulas.difference, seen, state.log_centre, seen, length)
    add(log_d, earlier, step)
    target = add(step, step, rough(earlier)) if extra_steps else step
    for k in range(extra_steps):
        ahead = work.compute(
            formulas.difference, work.buffer("d ahead", shape), log_d, earlier, 1.0
        )
        work.compute(formulas.affine, ahead, log_d, 1.0, ahead, (k + 1) / (k + 3), 0.0)
        earlier = work.compute(formulas.same, work.buffer("d before", shape), log_d)
        add(log_d, work.compute(formulas.difference, log_d, target, rough(ahead), 1.0), ahead)


def surviving_centre(state: State, kernel: KernelOperator) -> Tensor:
    """Return the barycenter at mass 1, with zeros in the cells that are empty at the optimum.

    Each iteration takes a share of what such a cell holds. At the optimum either a cell's mass or
    that share is zero, so the smaller is taken for it.
    """
    centre, shrinkage = state.unit_centre(), state.log_d + kernel(state.log_d) - state.log_centre
    return centre.masked_fill(shrinkage > centre * centre.shape[2:].numel(), 0)
