"""Chooses and launches the stencil on tensor cores."""

from typing import NamedTuple

import torch
from torch import Tensor
from triton import cdiv

from se2cuda.backends import formulas
from se2cuda.backends.operations import Cellwise, Operation
from se2cuda.backends.recording import scratch
from se2cuda.backends.triton.launch import KERNELS, Launch, has_tensor_cores
from se2cuda.backends.triton.stencil_plan import Window
from se2cuda.backends.triton.tensor_stencil import DEPTH, PATCH_ROWS, RUN, SIDE, SLICES, WIDTH
from se2cuda.geometry.half_angle import HalfAngle

LARGEST_RADIUS = 16  # beyond it, the packed weights would be many megabytes


class Patches(NamedTuple):
    """The cover of a window."""

    window: Window

    @property
    def sizes(self) -> tuple[int, int, int, int, int]:
        """Those that both kernels take, from the sources to the patches in a column."""
        _, slices, turn_reach, radius_y, radius_x = self.window
        sources = min(SLICES.value + 2 * turn_reach, slices)
        down = cdiv(2 * radius_y + RUN.value, PATCH_ROWS.value)
        return sources, turn_reach, radius_y, radius_x, down

    def pack(self, forms: Tensor, depth: float) -> Tensor:
        (sources, _, _, radius_x, down), slices = self.sizes, self.window.slices
        count = cdiv(slices, SLICES.value) * cdiv(sources, SLICES.value) * (radius_x + 1) * down
        weights = forms.new_empty(count, 2, WIDTH.value, DEPTH.value, dtype=torch.bfloat16)
        sizes = slices, *self.sizes, len(forms), depth
        KERNELS["pack_weights"](count * RUN.value, (forms, weights), *sizes)
        return weights


def suits_tensor_cores(field: Tensor, window: Window) -> bool:
    fits = max(window.radius_y, window.radius_x) <= LARGEST_RADIUS
    fits &= field.shape[1:].numel() < 1 << 30
    return fits and field.dtype == torch.float32 and window.slices > 2 and has_tensor_cores(field)


def _with_scaling(launch: Launch, step: Operation | None) -> Launch | None:
    """Return the launch with this step in it, if that is `scaling` of its output."""
    if not isinstance(step, Cellwise) or step.formula is not formulas.scaling:
        return None
    (logs, weights, resting, output, *_), scaled = launch.arrays, step.output
    measures, log_factors, arrived, power = step.arguments
    shapes = scaled.shape, scaled.shape, (*scaled.shape[:2], 1, 1, 1), scaled.shape
    arrays = [x for x in (scaled, measures, log_factors, arrived) if isinstance(x, Tensor)]
    if isinstance(power, Tensor) or tuple(x.shape for x in arrays if x.is_contiguous()) != shapes:
        return None
    if arrays.pop().data_ptr() != output.data_ptr() or scaled.flatten(0, 1).shape != output.shape:
        return None
    read = [x.untyped_storage().data_ptr() for x in (logs, *arrays[1:])]
    if {x.untyped_storage().data_ptr() for x in (scaled, output)}.intersection(read):
        return None
    return launch._replace(
        arrays=(logs, weights, resting, output, *arrays), sizes=(*launch.sizes[:-2], 1, power)
    )


def rough_log_apply(
    logs: Tensor,
    cost: HalfAngle,
    depth: float,
    patches: Patches,
    weights: Tensor,
    resting: Tensor | None,
) -> Tensor:
    batch, slices, height, width = logs.shape
    tiles = cdiv(slices, SLICES.value) * cdiv(height, SIDE.value) * cdiv(width, SIDE.value)
    squared_radius = min(depth / max(min(cost.along, cost.across, 1e50), 1e-50) ** 2, 1e6) + 1e-3
    output, fields_of_a_flag = scratch(logs, logs.shape), 0
    if resting is not None:
        fields_of_a_flag = batch // len(resting)
    # What is absent is not read, but a launch needs an array of its type.
    arrays = logs, weights, logs if resting is None else resting, *[output] * 4
    sizes = slices, height, width, *patches.sizes, squared_radius, fields_of_a_flag, 0, 0.0
    Launch(KERNELS["tensor_stencil"], batch * tiles, arrays, sizes, None, _with_scaling).submit()
    return output
