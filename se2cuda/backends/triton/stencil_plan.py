"""Lays out and launches the stencil."""

import math
from typing import NamedTuple

from torch import Tensor
from triton import cdiv

from se2cuda.backends.recording import scratch
from se2cuda.backends.triton.launch import KERNELS
from se2cuda.backends.triton.stencil import ENTRY, GROUP
from se2cuda.geometry.half_angle import HalfAngle


class Window(NamedTuple):
    """The taps and the input slices that an output reads."""

    gibbs: bool
    slices: int
    turn_reach: int
    radius_y: int
    radius_x: int

    @property
    def sources(self) -> int:
        return min(int(GROUP.value) + 2 * self.turn_reach, self.slices)

    @property
    def taps(self) -> int:
        whole = (2 * self.radius_y + 1) * (2 * self.radius_x + 1)
        return (whole + 1) // 2 if self.gibbs else whole

    def weights_shape(self, channels: int) -> tuple[int, ...]:
        return channels, cdiv(self.slices, GROUP.value), self.sources, self.taps, ENTRY.value

    def write(
        self, given: Tensor, weights: Tensor, extent: tuple[int, ...], depth: float
    ) -> Tensor:
        """Fill in the weights from the forms or a bank, whose turns, rows and columns are given."""
        kernel = KERNELS["gibbs_weights" if self.gibbs else "bank_weights"]
        programs = math.prod(weights.shape[:3]) * cdiv(self.taps, kernel.constants["TAPS"])
        sizes = self.slices, self.sources, self.turn_reach, self.radius_y, self.radius_x, self.taps
        kernel(programs, (given, weights), *sizes, *extent, depth)
        return weights


def gibbs_window(field: Tensor, cost: HalfAngle, depth: float) -> Window:
    slices, height, width = field.shape[1:]
    reach = math.sqrt(depth) * cost.orientations / max(2 * math.pi * cost.turn, 1e-100)
    return Window(True, slices, int(min(reach, slices)), *cost.radius(depth, height, width))


def convolve(
    field: Tensor, window: Window, weights: Tensor, peaks: Tensor, parts: int, programs_to_fill: int
) -> Tensor:
    """Apply a stencil. With parts > 0, the field and the result are in logs."""
    batch, slices, height, width = field.shape
    name, pitch = "gibbs" if window.gibbs else "convolve", width + window.radius_x
    for kernel in (KERNELS[name], KERNELS[name + "_short"]):
        strips = cdiv(height * pitch, kernel.constants["PIXELS"])
        if (programs := batch * cdiv(slices, GROUP.value) * strips) >= programs_to_fill:
            break

    # Neighbouring rows share the zeros between them, and so do slices. The last strip runs over.
    start = window.radius_y * pitch + window.radius_x
    last_slice = start + (slices - 1) * (height + window.radius_y) * pitch
    cells = last_slice + strips * kernel.constants["PIXELS"] + start
    padded, output = scratch(field, (batch, cells)), scratch(field, field.shape)
    sizes = slices, height, width, window.radius_y, window.radius_x, start, cells, parts
    scale = 0.5 if window.gibbs else 1.0  # so that the sum of two samples cannot overflow
    pad = KERNELS["pad"]
    pad(batch * cdiv(cells, pad.constants["CELLS"]), (field, peaks, padded), *sizes, scale)
    reads = window.sources, window.turn_reach, window.taps, len(weights)
    kernel(programs, (weights, peaks, padded, output), *sizes, *reads)
    return output
