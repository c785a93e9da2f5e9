"""The group convolution with a kernel that the caller gives."""

from typing import Any

from torch import Tensor

from se2cuda import backends, ops
from se2cuda.kernels import banks


def group_convolution(
    f: Any, kernel: Any, *, adjoint: bool = False, backend: str = "auto"
) -> Tensor:
    """Return (K * f)(g) = sum over h of K(h^-1 g) f(h), or its adjoint.

    It is differentiable by f and the kernel.

    The kernel is turned to each orientation by sharing each weight bilinearly among the four cells
    around its place. That keeps the sum of the weights, and their mean offset.

    Args:
        f: a field [..., N, H, W].
        kernel: K around the identity, [T, kH, kW] with odd sizes, in steps of f's grid. It is zero
            beyond that. [C, T, kH, kW] gives a kernel to each channel of a field [..., C, N, H, W].
        adjoint: sum K(g^-1 h) f(h) instead.
        backend: as for `GibbsKernel`.
    """
    backends.check_name(backend)
    f, kernel = banks.operands(f, kernel, "kernel")
    convolve = ops.group_conv_adjoint if adjoint else ops.group_conv
    x, y = banks.turned_offsets(f, *banks.radii_to_share(f, kernel))
    return convolve(f, banks.bank_of_shares(kernel, x, y), backend)
