"""Barycenters of images: lift, transport each sign of the score, project."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from se2cuda._inputs import as_grid, broadcast, check_values, count
from se2cuda._memory import require_memory
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.kernels.operator import KernelOperator
from se2cuda.lifting.scores import distinct_scores
from se2cuda.solvers.barycenter import Barycenters
from se2cuda.solvers.barycenter_inputs import as_weights, weight_total, working_memory
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.job import MAX_ITER, Job
from se2cuda.solvers.validation import first_index

DEFAULT_SIDE = 64  # the default kernel works on at most this many cells a side
PIXELS_AT_ONCE = 1 << 18


def default_kernel(side: int, orientations: int) -> GibbsKernel:
    """Suits digits of 28 pixels, and widens with the square root of a larger side."""
    metric = (1.0, 1.5, 3.0) if orientations > 2 else (1.0, 1.0, 3.0)
    return GibbsKernel(2.0, metric, spacing=math.sqrt(min(28 / side, 1.0)))


def working_size(size: tuple[int, ...], longest: int = DEFAULT_SIDE) -> tuple[int, ...]:
    shrink = min(longest / max(size), 1.0)
    return tuple(max(round(side * shrink), 1) for side in size)


def resized(images: Tensor, size: tuple[int, ...]) -> Tensor:
    if images.shape[-2:] == size or not images.numel():
        return images.reshape(*images.shape[:-2], *size)
    flat = images.reshape(-1, 1, *images.shape[-2:])
    return interpolate(flat, size, mode="bilinear", antialias=True).view(*images.shape[:-2], *size)


def _normalised(images: Tensor) -> Tensor:
    images = images / images.amax((-2, -1), keepdim=True)  # so that the sum stays in range
    return images / images.sum((-2, -1), keepdim=True)


def _score_part(images: Tensor, size: tuple[int, ...], orientations: int, sign: int) -> Tensor:
    """One sign of the scores of the images at mass 1, without the slices that repeat."""
    flat = images.reshape(-1, *images.shape[-2:])
    part = flat.new_empty(len(flat), orientations // (2 - orientations % 2), *size)
    at_once = max(PIXELS_AT_ONCE // images.shape[-2:].numel(), 1)
    for start in range(0, len(flat), at_once):
        chunk = _normalised(resized(_normalised(flat[start : start + at_once]), size))
        part[start : start + len(chunk)] = (sign * distinct_scores(chunk, orientations)).clamp_min(
            0
        )
    return part.view(*images.shape[:-2], *part.shape[1:])


def _transported(
    job: Job, operator: KernelOperator, part: Tensor, weights: Tensor
) -> tuple[Tensor, ...]:
    """The projected barycenter of one sign with mass 1, that sign's mean mass, and the residual."""
    masses = part.sum((-3, -2, -1)) * (operator.orientations / part.shape[-3])
    # A score may have no negative part, or one that is only rounding. That image then has no say.
    present = masses > 1e-5
    part[~present] = 1
    shares = weights * present
    total = shares.sum(-1, keepdim=True)
    mass = (shares * masses).sum(-1).to(part.dtype)
    if not total.any():
        return part.new_zeros(*mass.shape, *part.shape[-2:]), mass, torch.zeros_like(mass)
    shares = torch.where(total > 0, shares / total, weights)
    centres, residual = Barycenters(job, operator).solve(part, shares)
    return centres.sum(-3) * (total > 0)[..., None], mass, residual


def image_barycenter(
    images: Any,
    weights: Any = None,
    *,
    kernel: Kernel | None = None,
    orientations: int = 16,
    sharpen: bool = True,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> Tensor:
    """The barycenter on SE(2) of images, as an image [..., H, W] of mass 1.

    Args:
        images: [..., n, H, W], not negative, with ink as mass. Their totals may differ.
        weights: [..., n], as for `barycenter`.
        kernel: by default one that suits the size; images of over 64 pixels a side are then
            transported at 64 and scaled back. A kernel given here works on the pixels as they are.
        orientations: how many to lift to. 1 gives the barycenter on the plane.
        sharpen: give the negative part of the score as much mass as the positive part, which thins
            strokes. Without it, each has the mass that it has in the inputs.
        tol, max_iter, progress: as for `barycenter`.

    The result is not differentiable.
    """
    images = as_grid(images, "images", ("n", "H", "W")).detach()
    orientations = count(orientations, "orientations")
    weights = as_weights(weights, images.shape[-3], images, "images").detach()
    batch = broadcast(images=images.shape[:-3], weights=weights.shape[:-1])
    size = full_size = tuple(images.shape[-2:])
    if kernel is None:
        size = working_size(full_size)
        kernel = default_kernel(max(size), orientations)
    operator = operator_for(kernel, orientations, images.device)
    job = Job("image_barycenter", tol, max_iter, progress)
    field = (orientations // (2 - orientations % 2), *size)
    scores = images.shape[:-2].numel() * math.prod(field) * images.element_size()
    needed = scores + working_memory(operator, batch, images.shape[-3], field, images, job.tol)
    require_memory("image_barycenter", needed, images.device)
    weights = weights / weight_total(weights, Ranks())
    check_values(images, "images")
    if (blank := images.amax((-2, -1)) == 0).any():
        raise ValueError(f"images{first_index(blank)} is blank: it has zero total mass")

    with job:
        (plus, plus_mass, plus_residual), (minus, minus_mass, minus_residual) = (
            _transported(job, operator, _score_part(images, size, orientations, sign), weights)
            for sign in (1, -1)
        )
    job.converged(torch.maximum(plus_residual, minus_residual))
    if not sharpen:
        minus = minus * (minus_mass / plus_mass)[..., None, None]
    ink = (plus - minus).clamp_min(0)
    cancelled = ink.sum((-2, -1), keepdim=True) < 1e-4  # as on an image with no structure at all
    return _normalised(resized(torch.where(cancelled, plus, ink), full_size))
