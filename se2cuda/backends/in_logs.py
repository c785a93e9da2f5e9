"""A linear sum between an exponential and a logarithm."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Cellwise
from se2cuda.backends.recording import scratch


def between_exp_and_log(
    backend: Backend, smooth: Callable[[Tensor], Tensor], fields: Tensor, least_tap: float = 1.0
) -> Tensor:
    """Return log(smooth(exp fields)), as `Backend.log_apply` does at a finite depth.

    It avoids subnormal products, which are slow.
    """
    number, logs = torch.finfo(fields.dtype), fields[:, None]
    headroom, least = math.log(number.max) - 20, 4 * number.tiny / least_tap
    peaks, masses = scratch(fields, (len(fields), 1, 1, 1, 1)), scratch(fields, logs.shape)
    backend.perform(Cellwise(formulas.same, peaks, (logs,), highest=True))
    backend.perform(Cellwise(formulas.lowered_exp, masses, (logs, peaks, headroom, least)))
    sums, trusted = smooth(masses[:, 0])[:, None], 512 * least / number.eps
    backend.perform(Cellwise(formulas.raised_log, sums, (sums, peaks, headroom, trusted)))
    return sums[:, 0]
