"""The forms of a kernel and the weights of its stencil, made once for each device."""

import torch
from torch import Tensor
from triton import cdiv

from se2cuda._traffic import Resident
from se2cuda.backends.interface import KEPT_TABLES
from se2cuda.backends.recording import paused
from se2cuda.backends.triton.forms import COLUMNS
from se2cuda.backends.triton.launch import KERNELS, bits
from se2cuda.geometry.half_angle import HalfAngle

_kept: Resident[Tensor] = Resident(KEPT_TABLES)


def forms_of(cost: HalfAngle, like: Tensor) -> Tensor:
    def make() -> Tensor:
        # A weight is capped where one step already costs more than the type holds.
        cap, kernel = 1e28 if like.dtype == torch.float32 else 1e200, KERNELS["write_forms"]
        forms, n = like.new_empty(cost.orientations, COLUMNS.value), cost.orientations
        with paused():
            kernel(
                cdiv(n, kernel.constants["FORMS"]),
                (forms,),
                n,
                *(bits(min(w, cap)) for w in cost[:3]),
            )
        return forms

    return _kept.get((cost, like.dtype), like.device, make)


def weights_of(cost: HalfAngle, rows: int, columns: int, like: Tensor) -> Tensor:
    """For a window with these radii."""

    def make() -> Tensor:
        kernel, taps = KERNELS["write_weights"], (2 * columns + 1) * rows + columns + 1
        weights = like.new_empty(cost.orientations, taps)
        programs = cost.orientations * cdiv(taps, kernel.constants["TAPS"])
        with paused():
            kernel(programs, (forms_of(cost, like), weights), rows, columns)
        return weights

    return _kept.get((cost, rows, columns, like.dtype), like.device, make)
