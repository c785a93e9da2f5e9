"""The group convolution with a kernel that the caller gives."""

from typing import Any

from torch import Tensor

from se2cuda import backends, ops
from se2cuda.kernels import banks


def _bilinear_bank(field: Tensor, kernel: Tensor) -> Tensor:
    x, y = banks.turned_offsets(field, *banks.radii_to_hold(field, kernel, 1))
    right, down = (x - x.floor()).to(kernel)[:, None], (y - y.floor()).to(kernel)[:, None]
    left, top = x.floor() + kernel.shape[-1] // 2, y.floor() + kernel.shape[-2] // 2
    upper, lower = (
        banks.bank_at(kernel, left, row, 0).lerp(banks.bank_at(kernel, left + 1, row, 0), right)
        for row in (top, top + 1)
    )
    return upper.lerp(lower, down)


def group_convolution(
    f: Any, kernel: Any, *, adjoint: bool = False, backend: str = "auto"
) -> Tensor:
    """(K * f)(g) = sum over h of K(h^-1 g) f(h), or its adjoint. Differentiable by f and kernel.

    Args:
        f: a field [..., N, H, W].
        kernel: K around the identity, [T, kH, kW] with odd sizes, in steps of f's grid. It is zero
            beyond that, and read bilinearly between cells. [C, T, kH, kW] gives a kernel to each
            channel of a field [..., C, N, H, W].
        adjoint: sum K(g^-1 h) f(h) instead.
        backend: as for `GibbsKernel`.
    """
    backends.check_name(backend)
    f, kernel = banks.operands(f, kernel, "kernel")
    convolve = ops.group_conv_adjoint if adjoint else ops.group_conv
    return convolve(f, _bilinear_bank(f, kernel), backend)
