"""Carries the colours of images along the plans of their barycenter.

A colour is a ground, plus the ink times a pen. The grounds are blended, the ink is the barycenter,
and each of its pixels has the pens of the pixels that sent it mass.
"""

import functools

import torch
from torch import Tensor

from se2cuda.autodiff.implicit import FixedPoint
from se2cuda.images.barycenter import ImageProblems, at_mass_one
from se2cuda.images.grid import resized
from se2cuda.kernels.grid import unfolded
from se2cuda.solvers.job import rows

# Of a channel, for each unit of ink. Pure blue has a ninth of the brightness of white.
STRONGEST_PEN = 10.0
# Of ink in the mean pen, on every pixel. A score has mass on the bare ground too,
# whose own pen is only noise.
TRACE = 0.02


def _even_grey(problems: ImageProblems) -> Tensor:
    """Return what a barycenter makes of an image of ones. Its blur carries mass off the rim."""
    lifted = unfolded(
        problems.lifted(problems.images.new_ones(problems.size)), problems.orientations
    )
    blur = functools.partial(problems.operator.form.apply, backend=problems.operator.backend)
    return blur(lifted / blur(torch.ones_like(lifted))).sum(0)


def colour_barycenter(
    problems: ImageProblems, tints: Tensor, grounds: Tensor, *, sharpen: bool, to_peak: bool
) -> Tensor:
    """Return the barycenters in RGB from 0 to 1, [..., 3, H, W] on the problems' grid.

    Args:
        problems: whose images run from 0 to 1.
        tints: each pixel's colour less its image's ground, [..., n, 3, H, W].
        grounds: [..., n, 3].
        to_peak: draw the strongest ink in full, as suits strokes, which transport spreads. Without
            it, the total ink is that of the inputs, and the rim is kept as bright as the rest.
    """
    batch, operator, size = problems.batch, problems.operator, problems.size
    levels = resized(problems.images, size).unsqueeze(-3)
    tints = resized(tints, size)
    mean_pen = tints.sum((-2, -1), keepdim=True) / levels.sum((-2, -1), keepdim=True)
    tints, padded = tints + TRACE * mean_pen, levels + TRACE
    bound = STRONGEST_PEN * padded
    # Sums are taken in the log domain, so the pens are shifted to be positive.
    loads = torch.cat([tints.clamp(-bound, bound) + bound, padded], -3)

    def carry(group: slice, plans: FixedPoint) -> Tensor:
        theirs, pens = rows(loads, 4, batch, group), levels.new_zeros(len(plans.weights), 3, *size)
        for problem, member in plans.weights.nonzero().tolist():
            log_u, log_v = plans.log_u[problem, member], plans.log_v[problem, member]
            sent = log_u + theirs[problem, member, :, None].log()
            arrived = (operator(sent) + log_v).logsumexp(1)
            pen = ((arrived[:3] - arrived[3]).exp() - STRONGEST_PEN).nan_to_num(0, 0, 0)
            pens[problem] += plans.weights[problem, member] * pen
        return pens

    (ink, pens), weights = problems.solve(sharpen, carry), problems.weights.to(levels.dtype)
    if to_peak:
        ink = ink / ink.amax((-2, -1), keepdim=True)
    else:
        ink = at_mass_one(ink / _even_grey(problems))
        ink = ink * (weights * levels.sum((-3, -2, -1))).sum(-1)[..., None, None]
    ground = (weights[..., None] * grounds).sum(-2)[..., None, None]
    painted = ink.clamp_max(1).unsqueeze(-3) * torch.cat(pens).view(*batch, 3, *size)
    return (ground + painted).clamp(0, 1)
