"""Each kernel in plain PyTorch, for any device, in memory bounded by a few times the input."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import float64_device
from se2cuda.backends.interface import NO_TAP, UNPRUNED, Backend, Lines, Pruning
from se2cuda.backends.operations import Operation
from se2cuda.backends.recording import flush
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.table import CostTable, costs_to

TERMS_AT_ONCE = 1 << 22

Region = tuple[slice, slice]


def _overlaps(field: Tensor, rows: int, columns: int) -> Iterator[tuple[int, int, Region, Region]]:
    """Yield each offset (dy, dx) of a window, with the cells that it moves and lands on."""
    height, width = field.shape[-2:]
    rows, columns = min(rows, height - 1), min(columns, width - 1)

    def span(offset: int, size: int) -> slice:
        return slice(max(offset, 0), size + min(offset, 0))

    for dy, dx in product(range(-rows, rows + 1), range(-columns, columns + 1)):
        yield dy, dx, (span(-dy, height), span(-dx, width)), (span(dy, height), span(dx, width))


def _taps(field: Tensor, shape: Sequence[int]) -> Iterator[tuple[int, Region, Region]]:
    """Yield each tap of one turn of a min-plus filter, with its outputs and their sources."""
    rows, columns = shape[3:]
    for dy, dx, outputs, cells in _overlaps(field, rows // 2, columns // 2):
        yield (dy + rows // 2) * columns + dx + columns // 2, outputs, cells


def _places(count: int, step: float, device: torch.device) -> Tensor:
    """Return places [count, 2] as an exact head and a tail, which subtract without loss."""
    head = float(np.float32(step))
    centred = torch.arange(count, dtype=torch.float64, device=device) - (count - 1) / 2
    return torch.stack([centred * head, centred * (step - head)], 1)


def _gains(field: Tensor, cost: HalfAngle, output: int) -> Tensor:
    slices, height, width = field.shape[1:]
    device = float64_device(field.device)
    dy, dx = (torch.arange(1 - size, size, device=device) for size in (height, width))
    gains = -cost.costs(torch.arange(output, output + 1, device=device), dy, dx)
    return gains.view(-1, slices, len(dy), len(dx)).logsumexp(0).to(field)


def _log_sum(field: Tensor, gains: Callable[[int], Tensor]) -> Tensor:
    """Return log(K exp field), where gains(i) is log K to slice i from each slice and offset."""
    batch, slices, height, width = field.shape
    # Flipped, so that sliding a window over the costs pairs each cell with its offset.
    sources = field.flip(2, 3)[:, :, None]
    at_once = max(TERMS_AT_ONCE // (slices * height * width), 1)
    items, columns = max(at_once // width, 1), min(at_once, width)
    output = torch.empty_like(field)
    for i in range(slices):
        windows = gains(i).unfold(1, height, 1).unfold(2, width, 1)
        for b, y, x in product(range(0, batch, items), range(height), range(0, width, columns)):
            terms = sources[b : b + items] + windows[:, y, x : x + columns]
            output[b : b + items, i, y, x : x + columns] = terms.logsumexp((1, 3, 4))
    peak = field.amax((1, 2, 3), keepdim=True)  # +inf and NaN reach every cell, at any cost
    return torch.where(peak < math.inf, output, peak)


class ReferenceBackend(Backend):
    def apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        slices, height, width = field.shape[1:]
        device = float64_device(field.device)
        rows, columns = cost.radius(depth, height, width)
        outputs = torch.arange(slices, device=device)
        across = torch.arange(-columns, columns + 1, device=device)
        output = torch.zeros_like(field)
        for dy, dx, source, target in _overlaps(field, rows, columns):
            if dx == -columns:
                costs = cost.costs(outputs, across.new_full((1,), dy), across)
                weights = torch.exp(-costs).masked_fill(costs > depth, 0)
                weights = weights.view(slices, -1, slices, len(across)).sum(1).to(field)
                row = torch.zeros_like(field)  # a sum for each row keeps wide kernels accurate
            moved = field[(..., *source)]
            row[(..., *target)] += torch.einsum("ij,bjyx->biyx", weights[..., dx + columns], moved)
            if dx == columns:
                output += row
        return output

    def log_apply(
        self, field: Tensor, cost: HalfAngle, depth: float, pruning: Pruning = UNPRUNED
    ) -> Tensor:
        flush()
        if math.isinf(depth):
            return _log_sum(field, lambda i: _gains(field, cost, i))
        number = torch.finfo(field.dtype)
        peak = field.amax((1, 2, 3), keepdim=True).clamp_min(number.min)
        total = self.apply(torch.exp(field - peak), cost, depth)
        return (total.log() + peak).masked_fill(total < 512 * number.tiny / number.eps, -math.inf)

    def table_log_apply(self, field: Tensor, table: CostTable) -> Tensor:
        flush()
        return _log_sum(field, lambda i: -costs_to(table.costs, field.shape[1:], i))

    def line_pass(self, field: Tensor, lines: Lines, depth: float, in_logs: bool) -> Tensor:
        flush()
        device = float64_device(field.device)
        rows = _places(field.shape[2], lines.input_step, device)
        outputs = _places(lines.outputs, lines.output_step, device)
        sums, along = [], field.mT[..., None, :]
        for places in outputs.split(max(TERMS_AT_ONCE // max(field.numel(), 1), 1)):
            costs = (places[:, None] - rows).sum(2).square()
            gains = lines.gain - costs.masked_fill(costs > depth, math.inf)
            sums.append(
                (along + gains.to(field)).logsumexp(-1)
                if in_logs
                else (along * gains.exp().to(field)).sum(-1)
            )
        return torch.cat(sums, -1)

    def convolve(self, field: Tensor, bank: Tensor) -> Tensor:
        flush()
        channels, _, turns, rows, columns = bank.shape
        fields = field.unflatten(0, (-1, channels))
        output = torch.zeros_like(fields)
        for t in range(turns):
            turned = torch.zeros_like(fields)
            for dy, dx, source, target in _overlaps(field, rows // 2, columns // 2):
                weight = bank[:, :, t, dy + rows // 2, dx + columns // 2, None, None]
                turned[(..., *target)].addcmul_(fields[(..., *source)], weight)
            output += turned.roll(t - turns // 2, 2)
        return output.flatten(0, 1)

    def bank_gradient(self, field: Tensor, cotangent: Tensor, shape: tuple[int, ...]) -> Tensor:
        channels, _, turns, rows, columns = shape
        fields, gradient = field.unflatten(0, (-1, channels)), field.new_zeros(shape)
        for t in range(turns):
            turned = cotangent.view_as(fields).roll(turns // 2 - t, 2)
            for dy, dx, source, target in _overlaps(field, rows // 2, columns // 2):
                products = fields[(..., *source)] * turned[(..., *target)]
                gradient[:, :, t, dy + rows // 2, dx + columns // 2] = products.sum((0, 3, 4))
        return gradient

    def min_plus(self, field: Tensor, bank: Tensor, dilate: bool, winners: Tensor | None) -> Tensor:
        channels, _, turns, rows, columns = bank.shape
        fields = (-field if dilate else field).unflatten(0, (-1, channels))
        least = torch.full_like(fields, math.inf)
        taps = torch.full_like(fields, NO_TAP, dtype=torch.int32)
        for t in range(turns):
            turned, weights = fields.roll(turns // 2 - t, 2), bank[:, :, t].flatten(2)
            for tap, outputs, cells in _taps(field, bank.shape):
                sample, weight = turned[(..., *cells)], weights[..., tap, None, None]
                term, so_far = sample + weight, least[(..., *outputs)]
                wins = (sample != math.inf) & (weight != math.inf)
                wins &= ~(so_far.isnan() | (term >= so_far))
                so_far.copy_(term.where(wins, so_far))
                taps[(..., *outputs)].masked_fill_(wins, t * rows * columns + tap)
        if winners is not None:
            winners.copy_(taps.flatten(0, 1))
        return (least.neg_() if dilate else least).flatten(0, 1)

    def min_plus_input_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        turns, rows, columns = shape[2:]
        gradient = torch.zeros_like(cotangent)
        for t in range(turns):
            turned = torch.zeros_like(cotangent)
            for tap, outputs, cells in _taps(cotangent, shape):
                won = winners[(..., *outputs)] == t * rows * columns + tap
                turned[(..., *cells)] += cotangent[(..., *outputs)].where(won, 0)
            gradient += turned.roll(t - turns // 2, 1)
        return gradient

    def min_plus_bank_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        sums = [
            cotangent.where(winners == tap, 0).unflatten(0, (-1, shape[0])).sum((0, 3, 4))
            for tap in range(math.prod(shape[2:]))
        ]
        return torch.stack(sums, 2).view(shape)

    def perform(self, operation: Operation) -> None:
        flush()
        operation.reference()
