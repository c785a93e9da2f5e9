"""A solve of which the host can read nothing, as in a captured graph.

Its launches are fixed, so every choice is a flag on the device: whether a problem's moves are short
enough for a stencil, whether the stencil has misled it, and whether it is done and rests.
"""

import math
from collections.abc import Callable

import torch

from se2cuda.backends.interface import ROUGHNESS
from se2cuda.engine.ascent import Ascent
from se2cuda.engine.duals import Dual
from se2cuda.engine.nest import Nest

LEVEL_STEPS = 5  # on each coarser grid; an easy problem needs 3 to 6, and then rests
ROUGH_SHARE = 0.75  # of the evaluations, that may take a stencil


def take_the_whole_kernel(ascent: Ascent) -> None:
    while ascent.convolve.lengthen(math.inf):
        pass


def climb_a_level(ascent: Ascent, tol: float) -> None:
    if not (ascent.levels and ascent.dual.is_balanced):  # nothing vouches for a stencil
        take_the_whole_kernel(ascent)
    ascent.aim.fill_(tol)
    ascent.start()
    ascent.step(LEVEL_STEPS)


def climb_unseen(
    dual: Dual, x: torch.Tensor | None, count: int, nested: Callable[[Nest], Ascent]
) -> Ascent:
    """Return the ascent after this many evaluations, from x or else from a start of its own."""
    is_fresh = x is None and dual.domain.is_made_on_the_device
    if is_fresh and not dual.is_local:
        ascent = nested(Nest(dual, ROUGHNESS))
    else:
        ascent = Ascent(dual, dual.first_point() if x is None else x, ROUGHNESS)
    on_a_stencil = min(int(ROUGH_SHARE * count), count - 3)
    if is_fresh and on_a_stencil > 1 and (ascent.levels or dual.moves_little):
        _climb_roughly(ascent, on_a_stencil)
    else:
        take_the_whole_kernel(ascent)
        ascent.start(whole=True, in_full=True)
    if ascent.count < count:
        # Far from the solution, the estimate of the rounding may be wild.
        ascent.aim.copy_(ascent.gauge.rounding().nan_to_num_(0).clamp_max_(ROUGHNESS))
        ascent.step(count - ascent.count - 1, whole=True)
        ascent.check()
    return ascent


def _climb_roughly(ascent: Ascent, count: int) -> None:
    """Climb on a stencil, and check. A problem that is no better for it starts again."""
    ascent.aim.fill_(ROUGHNESS)
    ascent.start()
    first, first_error = ascent.x.clone(), ascent.gauge.error.clone()
    ascent.step(count - 1)
    take_the_whole_kernel(ascent)
    ascent.check()
    # An error over 2 is more than two measures of mass 1 can differ by.
    is_better = ascent.gauge.error <= first_error.clamp(ROUGHNESS, 2)
    ascent.x.copy_(ascent.x.where(is_better, first))
    ascent.start(whole=True, unmoved=is_better)
