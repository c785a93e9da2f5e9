"""Lays out and launches the stencil."""

import math
from typing import NamedTuple

from torch import Tensor
from triton import cdiv

from se2cuda.backends.recording import scratch
from se2cuda.backends.triton.launch import KERNELS
from se2cuda.backends.triton.stencil import ENTRY, GROUP
from se2cuda.geometry.half_angle import HalfAngle

FEWEST_TAPS = 40  # in a share; with fewer, writing and adding its sums would outweigh them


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
    kernel, pitch = KERNELS["gibbs" if window.gibbs else "convolve"], width + window.radius_x
    strips = cdiv(height * pitch, kernel.constants["PIXELS"])
    programs, source_shares, tap_shares = batch * cdiv(slices, GROUP.value) * strips, 1, 1
    if 0 < programs < programs_to_fill:
        wanted = cdiv(2 * programs_to_fill, programs)
        source_shares = cdiv(window.sources, cdiv(window.sources, wanted))
        tap_shares = max(min(wanted // window.sources, window.taps // FEWEST_TAPS), 1)
    shares, line = source_shares * tap_shares, strips * kernel.constants["PIXELS"]

    # Neighbouring rows share the zeros between them, and so do slices. The last strip runs over.
    start = window.radius_y * pitch + window.radius_x
    last_slice = start + (slices - 1) * (height + window.radius_y) * pitch
    cells = last_slice + line + start
    padded, output = scratch(field, (batch, cells)), scratch(field, field.shape)
    sizes = slices, height, width, window.radius_y, window.radius_x, start, cells, parts
    scale = 0.5 if window.gibbs else 1.0  # so that the sum of two samples cannot overflow
    pad = KERNELS["pad"]
    pad(batch * cdiv(cells, pad.constants["CELLS"]), (field, peaks, padded), *sizes, scale)
    reads = window.sources, window.turn_reach, window.taps, len(weights), source_shares, tap_shares
    sums = scratch(field, (batch, shares, slices, line)) if shares > 1 else output
    kernel(programs * shares, (weights, peaks, padded, sums), *sizes, *reads)
    if shares > 1:
        add, layout = KERNELS["add_parts"], (slices, height, width, pitch, line, shares)
        programs = batch * slices * cdiv(height * width, add.constants["CELLS"])
        add(programs, (output, peaks, sums), *layout, parts, int(window.gibbs))
    return output
