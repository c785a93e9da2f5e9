"""The forms of a kernel and the weights of its stencil, made once for each device."""

import torch
from torch import Tensor
from triton import cdiv

from se2cuda._traffic import Resident
from se2cuda.backends.interface import KEPT_TABLES
from se2cuda.backends.recording import paused
from se2cuda.backends.triton.forms import COLUMNS
from se2cuda.backends.triton.launch import KERNELS, bits
from se2cuda.backends.triton.stencil_plan import Window
from se2cuda.backends.triton.tensor_plan import Patches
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


def weights_of(cost: HalfAngle, depth: float, window: Window, like: Tensor) -> Tensor:
    def make() -> Tensor:
        forms, weights = forms_of(cost, like), like.new_empty(window.weights_shape(1))
        with paused():
            return window.write(forms, weights, (cost.orientations, 1, 1), depth)

    return _kept.get((cost, depth, window, like.dtype), like.device, make)


def packed_weights_of(cost: HalfAngle, depth: float, patches: Patches, like: Tensor) -> Tensor:
    def make() -> Tensor:
        with paused():
            return patches.pack(forms_of(cost, like), depth)

    return _kept.get((cost, depth, patches), like.device, make)
