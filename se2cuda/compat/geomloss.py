"""GeomLoss's two functions on images and volumes, with its conventions. GeomLoss is not needed.

Its cost is half of the squared distance, on the unit square or cube.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from se2cuda._inputs import GRID, as_tensor, positive
from se2cuda.kernels.volume import VolumeKernel
from se2cuda.solvers import sinkhorn as transports
from se2cuda.solvers.barycenter import barycenter
from se2cuda.solvers.job import MAX_ITER

__all__ = ["ImagesBarycenter", "sinkhorn_divergence"]


def _as_volumes(batch: Tensor, name: str) -> Tensor:
    if batch.dim() not in (4, 5) or 0 in batch.shape[1:]:
        raise ValueError(f"{name} must be [B, C, H, W] or [B, C, D, H, W], not {list(batch.shape)}")
    return batch if batch.dim() == 5 else batch.unsqueeze(2)


def _kernel(
    sizes: Sequence[int], p: float, blur: float | None, axes: Sequence[Sequence[float]] | None
) -> VolumeKernel:
    if p != 2:
        raise NotImplementedError(f"p={p} is not supported; the cost is the squared distance")
    axes = [(0, 1)] * len(sizes) if axes is None else axes
    if len(axes) != len(sizes) or any(len(axis) != 2 for axis in axes):
        raise ValueError(f"axes must be {len(sizes)} pairs (vmin, vmax), not {axes!r}")
    extents = (positive(high - low, "vmax - vmin of axes") for low, high in axes)
    steps = [extent / size for extent, size in zip(extents, sizes, strict=True)]
    blur = min(steps) if blur is None else positive(blur, "blur")
    return VolumeKernel(blur**2, spacing=[step / math.sqrt(2) for step in steps[:1] + steps][-3:])


def sinkhorn_divergence(
    a: Any,
    b: Any,
    p: float = 2,
    blur: float | None = None,
    reach: float | None = None,
    axes: Sequence[Sequence[float]] | None = None,
    scaling: float = 0.5,
    cost: None = None,
    debias: bool = True,
    potentials: bool = False,
    verbose: bool = False,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
) -> Any:
    """Return the converged divergence of each pair, [B], summed over the channels.

    It is differentiable once, by a and b.

    Args:
        a, b: masses [B, C, H, W] or [B, C, D, H, W], with sides of any length.
        p, cost: only 2 and None are supported.
        blur: the root of eps; by default the shortest side of a pixel.
        reach: the root of the marginal penalty. With None, the masses must be equal.
        axes: (vmin, vmax) for each axis; by default (0, 1).
        scaling: accepted and unused, since the solve ends by its error and not by a schedule.
        debias: False gives the value of the transport alone.
        potentials: return the two potentials instead, in the shape of the measures.
        verbose: show a progress bar.
        tol, max_iter: as for `barycenter`.
    """
    if cost is not None:
        raise NotImplementedError("cost is not supported; it is half of the squared distance")
    a, b = as_tensor(a, "a"), as_tensor(b, "b")
    if a.shape[1:] != b.shape[1:]:
        raise ValueError(f"a and b must have one shape, not {list(a.shape)} and {list(b.shape)}")
    x, y, kernel = _as_volumes(a, "a"), _as_volumes(b, "b"), _kernel(a.shape[2:], p, blur, axes)
    rho = None if reach is None else positive(reach, "reach") ** 2
    options: Any = {"marginal_penalty": rho, "tol": tol, "max_iter": max_iter, "progress": verbose}
    if debias and not potentials:
        return transports.sinkhorn_divergence(x, y, kernel, **options).sum(1)
    found = transports.sinkhorn(x, y, kernel, **options)
    if potentials:
        f, g = found.potential_a, found.potential_b
        if debias:
            selves = (transports.sinkhorn(own, own, kernel, **options) for own in (x, y))
            of_a, of_b = ((own.potential_a + own.potential_b) / 2 for own in selves)
            f, g = f - of_a, g - of_b
        return f.view(-1, *a.shape[1:]), g.view(-1, *a.shape[1:])
    if rho is None:
        return found.value.sum(1)
    mass_a, mass_b = x.sum(GRID), y.sum(GRID)  # it counts their mean in place of their product
    return (found.value + kernel.eps * ((mass_a + mass_b) / 2 - mass_a * mass_b)).sum(1)


def ImagesBarycenter(
    measures: Any,
    weights: Any,
    blur: float = 0,
    p: float = 2,
    scaling_N: int = 10,
    backward_iterations: int = 5,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
) -> Tensor:
    """Return the converged, debiased barycenter of each stack, [B, 1, H, W] or [B, 1, D, H, W].

    It is differentiable once, by the measures and the weights.

    Args:
        measures: masses [B, K, H, W] or [B, K, D, H, W] with equal totals, and sides of any length.
        weights: [B, K]; they are scaled to sum to 1.
        blur: the root of eps; 0 takes the shortest side of a pixel.
        p: only 2 is supported.
        scaling_N, backward_iterations: accepted and unused, since the solve and its gradient end by
            their errors.
        tol, max_iter: as for `barycenter`.
    """
    given = as_tensor(measures, "measures")
    volumes, kernel = (
        _as_volumes(given, "measures"),
        _kernel(given.shape[2:], p, blur or None, None),
    )
    found = barycenter(volumes, kernel, weights, debias=True, tol=tol, max_iter=max_iter).measure
    return found.view(-1, 1, *given.shape[2:])
