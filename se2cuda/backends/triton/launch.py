"""Each kernel with its tiling, and how it is launched."""

import contextlib
import inspect
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from se2cuda.backends.interface import CELLS_PER_ERROR
from se2cuda.backends.triton import (
    bounds,
    forms,
    lines,
    log_sum,
    min_plus,
    rescale,
    sheared,
    stencil,
    table_sum,
)

INTERPRETED: bool = triton.knobs.runtime.interpret
MAX_PROGRAMS = 2**31 - 1


def bits(number: float) -> int:
    """A double, as `from_bits` takes it."""
    return int(struct.unpack("q", struct.pack("d", number))[0])


class Kernel:
    """It is compiled once for each type, whatever the sizes, so what is checked is what runs."""

    def __init__(self, function: Callable[..., None], warps: int, **constants: int) -> None:
        parameters = inspect.signature(function).parameters
        varying = [name for name in parameters if name not in constants]
        self.function = triton.jit(function, do_not_specialize=varying)
        self.constants = constants
        # The gathers are not pipelined, so further stages would only take shared memory. Without
        # a stated limit on registers, ptxas spills a few to reach a round number.
        self.options = {"num_warps": warps, "num_stages": 1, "maxnreg": 255}

    def __call__(self, programs: int, arrays: tuple[Tensor, ...], *sizes: Any) -> None:
        with _launching_on(arrays[0].device):
            for first in range(0, programs, MAX_PROGRAMS):
                grid = (min(programs - first, MAX_PROGRAMS),)
                self.function[grid](*arrays, first, *sizes, **self.constants, **self.options)


@contextlib.contextmanager
def _launching_on(device: torch.device) -> Iterator[None]:
    # The interpreter computes with NumPy, which would warn of each intended infinity.
    with np.errstate(all="ignore") if INTERPRETED else torch.cuda.device(device):
        yield


KERNELS = {
    "prepare": Kernel(forms.prepare, 4),
    # A long strip spreads the cost of the weights; a short one fills a GPU from a small batch.
    "gibbs": Kernel(stencil.convolve, 8, GIBBS=True, PIXELS=256, TAPS=16),
    "gibbs_short": Kernel(stencil.convolve, 4, GIBBS=True, PIXELS=32, TAPS=16),
    "convolve": Kernel(stencil.convolve, 8, GIBBS=False, PIXELS=256, TAPS=16),
    "convolve_short": Kernel(stencil.convolve, 4, GIBBS=False, PIXELS=32, TAPS=16),
    "bank_gradient": Kernel(stencil.bank_gradient, 4, PIXELS=16, TAPS=64),
    "min_plus": Kernel(min_plus.min_plus, 4, PIXELS=512),
    "min_plus_input_gradient": Kernel(min_plus.input_gradient, 4, PIXELS=512),
    "min_plus_bank_gradient": Kernel(min_plus.bank_gradient, 4, PIXELS=32, TAPS=128),
    "build_leaves": Kernel(bounds.build_leaves, 1),
    "log_sum": Kernel(log_sum.log_sum, 4, FACTORED=True),
    "log_sum_direct": Kernel(log_sum.log_sum, 4, FACTORED=False),
    "table_sum": Kernel(table_sum.table_sum, 1),
    "line_pass": Kernel(lines.line_pass, 8, IN_LOGS=False),
    "log_line_pass": Kernel(lines.line_pass, 8, IN_LOGS=True),
    "shear_pass": Kernel(sheared.shear_pass, 4, CELLS=128),
    "rescale": Kernel(rescale.rescale, 4, PART=CELLS_PER_ERROR),
}
