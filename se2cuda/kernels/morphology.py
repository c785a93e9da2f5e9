"""Erosion and dilation on the group, by weights that the caller gives."""

import math
from typing import Any

from torch import Tensor

from se2cuda import backends, ops
from se2cuda.kernels import banks


def _min_plus(f: Any, weights: Any, adjoint: bool, backend: str, *, dilate: bool) -> Tensor:
    backends.check_name(backend)
    f, weights = banks.operands(f, weights, "weights")
    x, y = map(banks.nearest, banks.turned_offsets(f, *banks.radii_to_hold(f, weights, 0.5)))
    height, width = weights.shape[-2:]
    bank = banks.bank_at(weights, x + width // 2, y + height // 2, math.inf)
    return ops.min_plus(f, bank if adjoint else ops.reversed_taps(bank), backend, dilate=dilate)


def group_erosion(f: Any, weights: Any, *, adjoint: bool = False, backend: str = "auto") -> Tensor:
    """Return the minimum over h of f(h) + weights(h^-1 g).

    It is differentiable by f and the weights.

    Args:
        f: a field [..., N, H, W]. Cells of +inf are left out, and NaN is passed on.
        weights: around the identity, [T, kH, kW] with odd sizes, in steps of f's grid. They are
            +inf beyond that, and read at the nearest cell. [C, T, kH, kW] gives weights to each
            channel of a field [..., C, N, H, W].
        adjoint: add weights(g^-1 h) instead.
        backend: as for `GibbsKernel`.

    Returns:
        A field like f. Of equal terms, one gets the whole gradient.
    """
    return _min_plus(f, weights, adjoint, backend, dilate=False)


def group_dilation(f: Any, weights: Any, *, adjoint: bool = False, backend: str = "auto") -> Tensor:
    """Return the maximum over h of f(h) - weights(h^-1 g), which is `-group_erosion(-f, weights)`.

    With `adjoint=True` after an erosion, it makes an opening.

    Args:
        f, weights, adjoint, backend: as for `group_erosion`.

    Returns:
        A field like f.
    """
    return _min_plus(f, weights, adjoint, backend, dilate=True)
