"""The divergence between each two of some images."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_grid, check_values, count
from se2cuda._memory import require_memory
from se2cuda._transforms import undifferentiated
from se2cuda.images.grid import default_kernel
from se2cuda.images.parts import lifted_parts
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.probes import is_symmetric
from se2cuda.solvers.engine.workspace import fields_at_once
from se2cuda.solvers.job import MAX_ITER, Job
from se2cuda.solvers.transport_solve import check_measures, divergence_tols, solve_transport
from se2cuda.solvers.validation import rounding_of, total_mass

SCORE_COPIES = 6  # that are alive at once while the two parts are made


@undifferentiated("pairwise_divergences")
def pairwise_divergences(
    images: Any,
    *,
    kernel: Kernel | None = None,
    orientations: int = 16,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> Tensor:
    """The table [n, n] of `SinkhornLoss` between images [n, H, W]. Not differentiable.

    Each pair is solved once, and so is each image against itself, so it takes about a sixth of the
    solves that the loss would. The table is symmetric, with zeros on its diagonal.

    Args:
        kernel, orientations: as for `SinkhornLoss`. Images are compared on their own pixels.
        tol, max_iter, progress: as for `barycenter`.
    """
    images = as_grid(images, "images", ("n", "H", "W"))
    if images.dim() != 3:
        raise ValueError(f"images must have the shape [n, H, W], not {list(images.shape)}")
    orientations = count(orientations, "orientations")
    job = Job("pairwise_divergences", tol, max_iter, progress)
    if kernel is None:
        kernel = default_kernel(max(images.shape[1:]), orientations)
    require_memory(job.name, SCORE_COPIES * orientations * images.nbytes, images.device)
    check_values(images, "images", signed=True)
    parts = lifted_parts(images, orientations)
    total_mass(parts[:, 0], "images")
    operator, fixed = operator_for(kernel, orientations), [math.inf] * 2
    if operator.traits.walled and not is_symmetric(operator, parts):
        raise ValueError("a table of divergences needs a symmetric kernel, without forward_only")
    parts /= parts.sum(GRID, keepdim=True)

    pairs = torch.triu_indices(len(images), len(images), 1, device=images.device)
    selves = torch.arange(len(images), device=images.device).expand(2, -1)
    at_once = fields_at_once(parts.shape[1:], images.device)
    values = images.new_empty(len(images), len(images))
    residuals = torch.empty_like(values)
    by_sign = parts.transpose(0, 1).flatten(2)
    distances = torch.cdist(by_sign, by_sign, p=1)
    tols = divergence_tols(job, distances).permute(1, 2, 0).contiguous()
    tols.diagonal().copy_(tols.amin(1).T)  # an image against itself serves all of its pairs
    with job.solving(2 * (pairs.shape[1] + len(images))):
        for i, j in (*selves.split(at_once, 1), *pairs.split(at_once, 1)[: pairs.shape[1]]):
            a, b = parts[i], parts[j]
            check_measures(job, operator, a, b, fixed, rounding_of(a))
            found = solve_transport(job, operator, a, b, fixed, tols=tols[i.cpu(), j.cpu()])
            values[i, j] = values[j, i] = found.value.mean(1).to(values)
            residuals[i, j] = found.residual.amax(1).to(values)
    job.converged(residuals[tuple(torch.cat([selves, pairs], 1))])
    divergences = values - (values.diag()[:, None] + values.diag()) / 2
    # Equal images are at 0, which terms that were solved differently may miss.
    return divergences.masked_fill_(distances.sum(0) == 0, 0)
