"""What every backend provides.

Fields are contiguous [batch, slices, H, W] tensors, float32 or float64, checked by the caller.
Nothing here is differentiable; `se2cuda.ops` adds that.
"""

from typing import Protocol

from torch import Tensor

from se2cuda.geometry.half_angle import HalfAngle


class Backend(Protocol):
    def apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        """K field, without the taps under exp(-depth)."""

    def log_apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        """log(K exp field), for the whole kernel if depth is infinite.

        A finite depth drops the taps under exp(-depth), and gives -inf where the sum is too small
        beside the largest input to be trusted.
        """

    def convolve(self, field: Tensor, bank: Tensor) -> Tensor:
        """output[j + t, y + a, x + b] = sum of bank[channel, j, t, a, b] field[j, y, x].

        t, a and b count from the middle of their axes; field k has channel k % channels.
        """

    def bank_gradient(self, field: Tensor, cotangent: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The gradient of <cotangent, convolve(field, bank)> by a bank of this shape."""

    def rescale(
        self,
        log_scaling: Tensor,
        log_smoothed: Tensor,
        target: Tensor,
        factor: Tensor | None,
        omega: Tensor,
    ) -> Tensor:
        """The pointwise half of a scaling iteration, in place on [problems, members, cells].

        The marginal is to become target * factor, or exp(target) if there is no factor. Returns
        its L1 distance from that before the step, [problems, members]. The step goes omega
        [problems] times as far as would balance it, but at most 1 further in each cell. A cell
        that wants mass where log_smoothed is -inf is left alone and makes the distance infinite.
        target may be strided over problems and members.
        """
