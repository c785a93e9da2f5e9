"""The divergence between each two of some images, or between queries and a gallery."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_grid, check_devices, count
from se2cuda._memory import require_memory
from se2cuda._transforms import undifferentiated
from se2cuda.autodiff.values import Ends, Wanted
from se2cuda.backends.recording import fields_at_once
from se2cuda.images.grid import default_kernel
from se2cuda.images.parts import check_lift, lifted_parts
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.grid import unfolded
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.probes import is_symmetric
from se2cuda.kernels.volume import check_lifts
from se2cuda.lifting.scores import LIFT_COPIES
from se2cuda.solvers.divergence import check_two_way, divergence_tols, warn_if_negative, with_needs
from se2cuda.solvers.job import MAX_ITER, Effort, Job
from se2cuda.solvers.plans import solve_transport
from se2cuda.solvers.request import (
    BLANK_REMEDY,
    as_penalty,
    rounding_of,
    total_mass,
    transport_request,
)
from se2cuda.solvers.value_error import solve_to_value

TABLE_BYTES = 128  # for each pair: its places, distances, tols, value and residual


def _as_stacks(**given: Any) -> dict[str, Tensor]:
    """Return those that are not None as images [n, H, W] of one size and type."""
    stacks = {k: as_grid(x, k, ("n", "H", "W")) for k, x in given.items() if x is not None}
    check_devices(**stacks)
    for name, stack in stacks.items():
        if stack.dim() != 3:
            raise ValueError(f"{name} must have the shape [n, H, W], not {list(stack.shape)}")
    if len({stack.shape[1:] for stack in stacks.values()}) > 1:
        sizes = " and ".join(str(list(stack.shape[1:])) for stack in stacks.values())
        raise ValueError(f"images and gallery must be of one size, not {sizes}")
    dtype = max((stack.dtype for stack in stacks.values()), key=lambda dtype: dtype.itemsize)
    return {name: stack.to(dtype) for name, stack in stacks.items()}


def _measures(images: Tensor, name: str, operator: KernelOperator, lift: str, rho: float) -> Tensor:
    """Return the measures [n, parts, slices, H, W] of `SinkhornLoss`, folded if they can be."""
    n = operator.orientations
    parts = lifted_parts(images, name, n, lift, any_scale=rho == math.inf)
    total_mass(parts[:, 0], name, BLANK_REMEDY if rho == math.inf else None)
    if rho == math.inf:
        parts = parts / (parts.sum(GRID, keepdim=True) * (n // parts.shape[-3]))
    return parts if operator.traits.folds else unfolded(parts, n)


def _values(
    job: Job,
    operator: KernelOperator,
    measures: Tensor,
    pairs: Tensor,
    tols: Tensor,
    rho: float,
    offsets: Tensor | None = None,
) -> tuple[Tensor, Tensor, Effort]:
    """Return the values [n, parts], residuals and effort of the transports between pairs [2, n].

    With offsets [n, parts], each value less its offset is solved for until it is right.
    """
    at_once = fields_at_once(measures.shape[1:], measures.device)
    values = measures.new_empty(tols.shape, dtype=torch.float64, device="cpu")
    residuals, effort = values.new_empty(len(tols)), Effort()
    for start in range(0, len(tols), at_once):
        group = slice(start, start + at_once)
        a, b = measures[pairs[:, group].to(measures.device)]
        ends = transport_request(job, Ends(operator, a, b, (rho, rho)), rounding_of(measures))[1]
        if offsets is None:
            found, own = solve_transport(job, ends, Wanted(), tols[group])
        else:
            offset = offsets[group].to(measures.device)
            found, own, _ = solve_to_value(job, ends, Wanted(), tols[group], offset=offset)
        values[group], residuals[group] = found.value, found.residual.amax(1)
        effort = effort.beside(own)
    return values, residuals, with_needs(effort, job, tols)


@undifferentiated("pairwise_divergences")
def pairwise_divergences(
    images: Any,
    gallery: Any = None,
    *,
    kernel: Kernel | None = None,
    lift: str = "ink",
    orientations: int = 16,
    marginal_penalty: float | None = None,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> Tensor:
    """Return the table [n, m] of `SinkhornLoss` from n images to m others. Not differentiable.

    The transport of each image to itself is solved only once.

    Args:
        images: [n, H, W]. They are compared on their own pixels.
        gallery: [m, H, W]. Without one, the images are compared with each other. The table then has
            zeros on its diagonal, and under a symmetric kernel each pair is solved only once.
        kernel, lift, orientations, marginal_penalty: as for `SinkhornLoss`.
        tol, max_iter, progress: as for `barycenter`.
    """
    stacks, rho = _as_stacks(images=images, gallery=gallery), as_penalty(marginal_penalty)
    check_lift(lift)
    like, orientations = stacks["images"], count(orientations, "orientations")
    job, n = Job.checked("pairwise_divergences", tol, max_iter, progress), len(like)
    check_lifts(kernel, orientations)
    if kernel is None:
        kernel = default_kernel(max(like.shape[1:]), orientations, lift)
    operator, m = operator_for(kernel, orientations), len(stacks.get("gallery", like))
    check_two_way(job.name, operator)
    lifts = LIFT_COPIES * orientations * sum(stack.nbytes for stack in stacks.values())
    require_memory(job.name, lifts + TABLE_BYTES * n * m, like.device)
    measures = torch.cat([_measures(x, name, operator, lift, rho) for name, x in stacks.items()])

    first = len(measures) - m  # of the gallery, among the measures
    by_part = measures.transpose(0, 1).flatten(2)
    distances = torch.cdist(by_part[:, :n], by_part[:, first:], p=1).permute(1, 2, 0).cpu()
    # Equal images are at 0, which terms that were solved differently may miss.
    differ = distances.sum(2) > 0
    mirrors = gallery is None and is_symmetric(operator, measures)
    rows, columns = (differ.triu() if mirrors else differ).nonzero().T
    pairs, masses = torch.stack([rows, first + columns]), measures.sum(GRID).cpu()
    tols = divergence_tols(job, distances[rows, columns], masses[pairs].sum(0))
    # An image against itself serves all of its pairs.
    served = pairs.view(-1, 1).expand(-1, tols.shape[1])
    finest = tols.new_full(masses.shape, job.tol).scatter_reduce(
        0, served, tols.repeat(2, 1), "amin"
    )
    with job.solving(tols.numel() + finest.numel()) as job:
        selves = torch.arange(len(measures)).expand(2, -1)
        own, own_residuals, own_effort = _values(job, operator, measures, selves, finest, rho)
        offsets = own[pairs].mean(0)
        values, residuals, effort = _values(job, operator, measures, pairs, tols, rho, offsets)
    residuals, effort = (
        torch.cat([own_residuals, residuals]).to(like.dtype),
        effort.beside(own_effort),
    )
    if job.verdict(residuals, effort).all() and job.tol and not effort.unmet:
        pair_masses = masses[pairs].mean(0) * (orientations // measures.shape[-3])
        warn_if_negative(job, operator, values - offsets, offsets, pair_masses, measures)
    table = values.new_zeros(n, m).index_put_((rows, columns), (values - offsets).mean(1))
    return (table + table.T if mirrors else table).to(like)
