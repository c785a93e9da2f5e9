"""How much memory the loop takes, so that a job that cannot fit is refused before it starts."""

import math

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._memory import fits
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.quasi_newton import fields_needed
from se2cuda.solvers.engine.tiles import pair_list_bytes, pair_list_words
from se2cuda.solvers.engine.workspace import fields_at_once

# For each plan: u, v, and the coarser levels, which at their largest take the place of u as well.
SCALINGS = 3
LISTS_WITH_LEVELS = 2  # the pair lists of all grids, over those of the finest
TEMPORARIES = 20  # for each plan of a chunk, with the kernels' own scratch; measured
# The mean of |log u| + |log v| is about this share of the largest cost, beside the logs of the
# masses. Should it be more, the solve checks again before it widens.
TYPICAL_SHARE, LOG_OF_MASSES = 1 / 16, 30


def has_room_for_history(problem: Problem) -> bool:
    """Return whether it may take quasi-Newton steps. Many measures keep to their stated limit."""
    if problem.members >= max(
        parameters.MANY_MEMBERS, fields_at_once(problem.shape[2:], problem.device)
    ):
        return False
    size = fields_needed(problem.cells) * problem.cells * problem.first.dtype.itemsize
    lacks = np.array([int(not fits(size, problem.device))])
    return not problem.ranks.total(lacks, problem.device).item()


def scaling_size(kernel: KernelOperator, like: Tensor, size: tuple[int, ...], tol: float) -> int:
    """Return the bytes for one cell of a scaling: those of float64, if tol is likely to need it."""
    if not tol or like.dtype == widest(like) or not kernel.traits.scales:
        return like.element_size()
    magnitude = TYPICAL_SHARE * kernel.largest_cost(*size[-2:]) + LOG_OF_MASSES
    rounding = magnitude * torch.finfo(like.dtype).eps / 4
    return 8 if rounding > parameters.SHARE_OF_TOL * tol else like.element_size()


def loop_memory(
    kernel: KernelOperator,
    problems: int,
    members: int,
    field: tuple[int, ...],
    like: Tensor,
    tol: float,
) -> int:
    """Return the bytes for the largest group of these problems.

    A history is not among them, since a solve does without one that would not fit.
    """
    at_once = fields_at_once(field, like.device)
    plans = min(problems * members, max(at_once, members))
    fields = SCALINGS * plans + TEMPORARIES * min(plans, at_once)
    cells = plans * math.prod(field)
    words = pair_list_words(kernel.orientations, members, cells) * kernel.traits.prunes
    lists = LISTS_WITH_LEVELS * pair_list_bytes(words, cells)
    return fields * math.prod(field) * scaling_size(kernel, like, field, tol) + lists
