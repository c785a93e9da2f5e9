"""A linear sum between an exponential and a logarithm, in torch operations."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda.backends.recording import eager_only


def between_exp_and_log(
    smooth: Callable[[Tensor], Tensor], fields: Tensor, least_tap: float = 1.0
) -> Tensor:
    """As `Backend.log_apply` at a finite depth. It avoids subnormal products, which are slow."""
    eager_only()
    number = torch.finfo(fields.dtype)
    shift = fields.amax((1, 2, 3), keepdim=True).clamp_min(number.min) - (math.log(number.max) - 20)
    least = 4 * number.tiny / least_tap
    masses = torch.threshold_((fields - shift).clamp_min_(math.log(least) - 1).exp_(), least, 0)
    return torch.threshold_(smooth(masses), 512 * least / number.eps, 0).log_().add_(shift)
