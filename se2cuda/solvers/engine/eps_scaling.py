"""Reaches a stiff kernel through softer ones.

Where one step costs many times eps, the scalings must move far, and do so slowly, and no coarser
grid sees which of two neighbours the mass takes. But the scalings are nearly linear in the
stiffness, so two solutions predict the next.
"""

import math
from collections.abc import Iterator

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.state import Plans


def _stiffness(operator: KernelOperator, height: int, width: int) -> float:
    return min(operator.largest_step_cost(height, width), parameters.STIFFEST)


def stage_count(operator: KernelOperator, height: int, width: int) -> int:
    """0 for a kernel that is not stiff."""
    if (stiffest := _stiffness(operator, height, width)) < parameters.STIFF:
        return 0
    return min(math.ceil(math.log(stiffest, parameters.STAGE_GROWTH)), parameters.MOST_STAGES)


def stages(plans: Plans, count: int) -> Iterator[int]:
    """Gives the plans each softer kernel in turn, for the caller to solve, and then their own.

    The first has no step that costs more than eps, and all lie on a straight line in their costs.
    """
    operator, stiffest, earlier = plans.operator, _stiffness(plans.operator, *plans.size), None
    for stage in range(count):
        plans.operator = operator.softened((stiffest ** (stage / count) - 1) / (stiffest - 1))
        yield stage
        latest = plans.log_v
        if earlier is None:
            plans.log_v = latest.clone()
        else:
            change = earlier.to(latest.dtype).neg_().add_(latest).nan_to_num_(0, 0, 0)
            plans.log_v = change.mul_(stiffest ** (1 / count)).add_(latest)
        earlier = latest
    plans.operator = operator
