"""The Triton kernels. Importing this package needs Triton."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from triton import cdiv

from se2cuda.backends import formulas
from se2cuda.backends.in_logs import between_exp_and_log
from se2cuda.backends.interface import UNPRUNED, Backend, Lines, Pruning
from se2cuda.backends.operations import Cellwise, Operation
from se2cuda.backends.recording import scratch
from se2cuda.backends.triton import bounds, forms, operations
from se2cuda.backends.triton.launch import KERNELS, bits
from se2cuda.backends.triton.pruning import usable_lists
from se2cuda.backends.triton.shear_plan import shear_pays, sheared_sum
from se2cuda.backends.triton.stencil_plan import Window, convolve, gibbs_window
from se2cuda.backends.triton.tables import forms_of, packed_weights_of, weights_of
from se2cuda.backends.triton.tensor_plan import Patches, rough_log_apply, suits_tensor_cores
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.table import CostTable

PROGRAMS_TO_FILL = 256


def _peaks(field: Tensor) -> tuple[Tensor, int]:
    """Return the largest value in each part of each field, and how many parts a field has."""
    cells = math.prod(field.shape[1:])
    parts = cdiv(cells, forms.CELLS_PER_PEAK.value)
    peaks = scratch(field, (max(len(field) * parts, 1),))
    KERNELS["find_peaks"](len(field) * parts, (field, peaks), cells, parts)
    return peaks, parts


def _gibbs(backend: Backend, field: Tensor, cost: HalfAngle, depth: float, in_logs: bool) -> Tensor:
    table, window = forms_of(cost, field), gibbs_window(field, cost, depth)
    if shear_pays(field, window, cost, depth, PROGRAMS_TO_FILL):
        smooth = functools.partial(sheared_sum, forms=table, cost=cost, depth=depth)
        return between_exp_and_log(backend, smooth, field) if in_logs else smooth(field)
    peaks, parts = _peaks(field) if in_logs else (table, 0)
    weights = weights_of(cost, depth, window, field)
    return convolve(field, window, weights, peaks, parts, PROGRAMS_TO_FILL)


def _leaves(field: Tensor, steepest: float) -> Tensor:
    batch, slices, height, width = field.shape
    count = batch * slices * cdiv(height, 16) * cdiv(width, 16)
    leaves = scratch(field, (count, bounds.LEAF_SIZE.value))
    KERNELS["build_leaves"](len(leaves), (field, leaves), height, width, steepest)
    return leaves


def _bank_radius(field: Tensor, shape: Sequence[int]) -> tuple[int, int]:
    return min(shape[3] // 2, field.shape[2] - 1), min(shape[4] // 2, field.shape[3] - 1)


def _by_strips(name: str, arrays: tuple[Tensor, ...], shape: Sequence[int], *sizes: int) -> None:
    """Launch a kernel with a program for each strip of each slice of the last array."""
    kernel, field = KERNELS[name], arrays[-1]
    batch, slices, height, width = field.shape
    programs = batch * slices * cdiv(height * width, kernel.constants["PIXELS"])
    kernel(programs, arrays, slices, height, width, *_bank_radius(field, shape), *sizes)


class TritonBackend(Backend):
    def apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        return _gibbs(self, field, cost, depth, in_logs=False)

    def log_apply(
        self, field: Tensor, cost: HalfAngle, depth: float, pruning: Pruning = UNPRUNED
    ) -> Tensor:
        if math.isfinite(depth):
            patches = Patches(gibbs_window(field, cost, depth))
            if not (pruning.rough and suits_tensor_cores(field, patches.window)):
                return _gibbs(self, field, cost, depth, in_logs=True)
            weights = packed_weights_of(cost, depth, patches, field)
            return rough_log_apply(field, cost, depth, patches, weights, pruning.resting)
        table, (peaks, parts) = forms_of(cost, field), _peaks(field)
        if pruning.resting is not None and len(field):  # a field with no peak is not summed
            flags = pruning.resting.view(-1, 1, 1, 1, 1)
            own = peaks.view(len(flags), 1, 1, 1, -1)
            self.perform(Cellwise(formulas.kept, own, (own, -math.inf, flags)))
        _, slices, height, width = field.shape
        sharpest = min(max(cost.along, cost.across), 1e14)
        steepest = min(2 * sharpest**2 * (height + width + 8), 1e28)
        leaves, output = _leaves(field, steepest), scratch(field, field.shape)

        # exp(-Q) across a tile, times a term that still matters, must be a normal number.
        factored = 18 * sharpest**2 <= (58 if field.dtype == torch.float32 else 600)
        flattest = min(cost.along, cost.across, 1e14)
        cut = math.log(torch.finfo(field.dtype).eps / (cost.orientations * height * width))
        sizes = slices, height, width, cost.orientations, parts, steepest, flattest, cut
        kernel = KERNELS["log_sum" if factored else "log_sum_direct"]
        masses = peaks if pruning.log_masses is None else pruning.log_masses
        cuts = float(pruning.cut), float(pruning.loosest), int(pruning.log_masses is not None)
        lists, words = usable_lists(pruning, field, cost.orientations)
        arrays = table, peaks, leaves, masses, lists, output
        kernel(len(leaves), arrays, *sizes, *cuts, words, int(pruning.searches))
        return output

    def table_log_apply(self, field: Tensor, table: CostTable) -> Tensor:
        batch, slices, height, width = field.shape
        peaks, parts = _peaks(field)
        output = scratch(field, field.shape)
        arrays = table.costs, table.floors, peaks, _leaves(field, table.steepest), output
        cut = math.log(64 * torch.finfo(field.dtype).eps / (slices * height * width))
        sizes = slices, height, width, table.costs.shape[1], parts, table.steepest, cut
        KERNELS["table_sum"](batch * slices * cdiv(height, 4) * cdiv(width, 4), arrays, *sizes)
        return output

    def line_pass(self, field: Tensor, lines: Lines, depth: float, in_logs: bool) -> Tensor:
        output = scratch(field, (*field.shape[:2], field.shape[3], lines.outputs))
        batch, slices, rows, columns = field.shape
        programs = batch * slices * cdiv(columns, 16) * cdiv(lines.outputs, 16)
        negligible = math.log(rows / torch.finfo(field.dtype).eps)
        sizes = rows, columns, lines.outputs, *map(bits, lines[1:]), depth, negligible
        KERNELS["log_line_pass" if in_logs else "line_pass"](programs, (field, output), *sizes)
        return output

    def convolve(self, field: Tensor, bank: Tensor) -> Tensor:
        channels, slices, turns = bank.shape[:3]
        window = Window(False, slices, min(turns // 2, slices), *_bank_radius(field, bank.shape))
        weights = window.write(
            bank, bank.new_empty(window.weights_shape(channels)), bank.shape[2:], 0.0
        )
        return convolve(field, window, weights, weights, 0, PROGRAMS_TO_FILL)

    def bank_gradient(self, field: Tensor, cotangent: Tensor, shape: tuple[int, ...]) -> Tensor:
        channels, slices, turns, rows, columns = shape
        kernel, repeats = KERNELS["bank_gradient"], len(field) // channels
        programs = (
            channels * slices * cdiv(turns, 16) * cdiv(rows * columns, kernel.constants["TAPS"])
        )
        stretches = repeats * cdiv(math.prod(field.shape[2:]), 16 * kernel.constants["PIXELS"])
        parts = min(stretches, cdiv(4 * PROGRAMS_TO_FILL, programs))
        partial = field.new_empty(parts, *shape)
        sizes = *field.shape[1:], repeats, parts, channels, turns, rows, columns
        kernel(programs * parts, (field, cotangent, partial), *sizes)
        return partial.sum(0)

    def min_plus(self, field: Tensor, bank: Tensor, dilate: bool, winners: Tensor | None) -> Tensor:
        output = torch.empty_like(field)
        kept = field.new_empty(1, dtype=torch.int32) if winners is None else winners
        sizes = len(bank), *bank.shape[2:], -1 if dilate else 1, int(winners is not None)
        _by_strips("min_plus", (bank, field, kept, output), bank.shape, *sizes)
        return output

    def min_plus_input_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        gradient = torch.empty_like(cotangent)
        _by_strips("min_plus_input_gradient", (cotangent, winners, gradient), shape, *shape[2:])
        return gradient

    def min_plus_bank_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        kernel, repeats = KERNELS["min_plus_bank_gradient"], len(cotangent) // shape[0]
        filters, taps, area = map(math.prod, (shape[:2], shape[2:], cotangent.shape[2:]))
        programs = filters * cdiv(taps, kernel.constants["TAPS"])
        strips = repeats * cdiv(area, kernel.constants["PIXELS"])
        parts = min(strips, cdiv(4 * PROGRAMS_TO_FILL, programs))
        partial = cotangent.new_empty(parts, *shape)
        kernel(programs * parts, (cotangent, winners, partial), area, repeats, parts, filters, taps)
        return partial.sum(0)

    def perform(self, operation: Operation) -> None:
        operations.perform(operation)
