"""How much memory the loop takes, so that a job that cannot fit is refused before it starts."""

import math

import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import eps_scaling, parameters
from se2cuda.solvers.engine.state import fields_at_once
from se2cuda.solvers.engine.tiles import pair_list_bytes, pair_list_words

# For each plan: u, v, and the coarser levels, which at their largest take the place of u as well.
SCALINGS = 3
LISTS_WITH_LEVELS = 2  # the pair lists of all grids, over those of the finest
TEMPORARIES = 20  # for each plan of a chunk, with the kernels' own scratch; measured
# The mean of |log u| + |log v| is about this share of the largest cost, beside the logs of the
# masses. Should it be more, the solve checks again before it widens.
TYPICAL_SHARE, LOG_OF_MASSES = 1 / 16, 30


def scaling_size(operator: KernelOperator, like: Tensor, size: tuple[int, ...], tol: float) -> int:
    """The bytes for one cell of a scaling: those of float64, if tol is likely to need it."""
    if not tol or like.dtype == widest(like):
        return like.element_size()
    magnitude = TYPICAL_SHARE * operator.largest_cost(*size[-2:]) + LOG_OF_MASSES
    rounding = magnitude * torch.finfo(like.dtype).eps / 4
    return 8 if rounding > parameters.ROUNDING_SHARE_OF_TOL * tol else like.element_size()


def loop_memory(
    operator: KernelOperator,
    problems: int,
    members: int,
    field: tuple[int, ...],
    like: Tensor,
    tol: float,
) -> int:
    """Bytes for the largest group of these problems."""
    at_once = fields_at_once(torch.Size(field), like.device)
    plans = min(problems * members, max(at_once, members))
    stiff = (
        tol > 0 and eps_scaling.stage_count(operator, *field[-2:]) > 0
    )  # keeps the last stage's v
    fields = (SCALINGS + stiff) * plans + TEMPORARIES * min(plans, at_once)
    cells = plans * math.prod(field)
    words = pair_list_words(operator.orientations, members, cells, False) * operator.prunes
    lists = LISTS_WITH_LEVELS * pair_list_bytes(words, cells)
    return fields * math.prod(field) * scaling_size(operator, like, field, tol) + lists
