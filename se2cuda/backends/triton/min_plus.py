"""output[i](x) = min over turns t and taps d of input[i + t](x + d) + weight[i, t, d].

A program takes a strip of consecutive pixels through the taps in their order, so loads are
coalesced and the first of equal terms wins. Terms are compared, since `tl.minimum` drops NaN. The
gradients gather by the winning taps: there are no atomics, so repeats are equal.
"""

import triton
import triton.language as tl

from se2cuda.backends.interface import NO_TAP
from se2cuda.backends.triton.bank_gradient import shifted
from se2cuda.backends.triton.forms import INF

NONE = tl.constexpr(NO_TAP)


@triton.jit
def _strip(first_program, slices, height, width, PIXELS: tl.constexpr):
    """Return this program's strip.

    Slices come first, so programs that read the same cells run together.
    """
    program, area = first_program.to(tl.int64) + tl.program_id(0), height.to(tl.int64) * width
    strips = tl.cdiv(area, PIXELS)
    pixel = program // slices % strips * PIXELS + tl.arange(0, PIXELS)
    y, x = (pixel // width).to(tl.int32), (pixel % width).to(tl.int32)
    return program // slices // strips, program % slices, area, pixel, y, x


@triton.jit
def _number(turn, dy, dx, bank_height, bank_width):
    return (turn * bank_height + dy + bank_height // 2) * bank_width + dx + bank_width // 2


def min_plus(
    bank,  # [channels, slices, turns, bank_height, bank_width]
    field,  # [batch, slices, height, width]
    winners,
    output,
    first_program,
    slices,
    height,
    width,
    radius_y,
    radius_x,
    channels,
    turns,
    bank_height,
    bank_width,
    sign,  # of the input and the output; -1 makes it a dilation
    keep_winners,
    PIXELS: tl.constexpr,
):
    item, own, area, pixel, y, x = _strip(first_program, slices, height, width, PIXELS)
    weights = bank + (item % channels * slices + own) * turns * bank_height * bank_width
    least = tl.full((PIXELS,), INF, field.dtype.element_ty)
    winner = tl.full((PIXELS,), NONE, tl.int32)
    outside = least * sign
    for turn in range(turns):
        source = (own + turn + (slices - 1) * (turns // 2).to(tl.int64)) % slices
        cells = field + (item * slices + source) * area
        for dy in range(-radius_y, radius_y + 1):
            for dx in range(-radius_x, radius_x + 1):
                tap = _number(turn, dy, dx, bank_height, bank_width)
                weight = tl.load(weights + tap)
                if weight != INF:
                    sample = shifted(cells, y + dy, x + dx, y < height, height, width, outside)
                    term = sample * sign + weight
                    wins = (sample != outside) & (least == least) & ~(term >= least)
                    least, winner = tl.where(wins, term, least), tl.where(wins, tap, winner)
    place = (item * slices + own) * area + pixel
    tl.store(output + place, least * sign, pixel < area)
    tl.store(winners + place, winner, (pixel < area) & (keep_winners != 0))


def input_gradient(
    cotangent,
    winners,
    gradient,
    first_program,
    slices,
    height,
    width,
    radius_y,
    radius_x,
    turns,
    bank_height,
    bank_width,
    PIXELS: tl.constexpr,
):
    """Write the gradient by the input.

    Each cell looks through all the outputs that could have read it.
    """
    item, own, area, pixel, y, x = _strip(first_program, slices, height, width, PIXELS)
    total = tl.zeros((PIXELS,), cotangent.dtype.element_ty)
    for turn in range(turns):
        reader = (own + turns // 2 + (slices - 1).to(tl.int64) * turn) % slices
        first = (item * slices + reader) * area
        for dy in range(-radius_y, radius_y + 1):
            for dx in range(-radius_x, radius_x + 1):
                taps = shifted(winners + first, y - dy, x - dx, y < height, height, width, NONE)
                read = taps == _number(turn, dy, dx, bank_height, bank_width)
                total += shifted(cotangent + first, y - dy, x - dx, read, height, width, 0)
    tl.store(gradient + (item * slices + own) * area + pixel, total, pixel < area)


def bank_gradient(
    cotangent,  # [repeats, filters, area]
    winners,
    partial,  # [parts, filters, taps]
    first_program,
    area: tl.int64,
    repeats,
    parts,
    filters,
    taps,
    PIXELS: tl.constexpr,
    TAPS: tl.constexpr,
):
    program, groups = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(taps, TAPS)
    row, tap = program // groups, (program % groups).to(tl.int32) * TAPS + tl.arange(0, TAPS)
    strips = tl.cdiv(tl.cast(area, tl.int64), PIXELS)
    totals = tl.zeros((TAPS, PIXELS), cotangent.dtype.element_ty)
    for strip in range(row // filters, repeats * strips, parts):
        pixel = strip % strips * PIXELS + tl.arange(0, PIXELS)[None, :]
        place = (strip // strips * filters + row % filters) * area + pixel
        won = tl.load(winners + place, pixel < area, NONE) == tap[:, None]
        totals += tl.where(won, tl.load(cotangent + place, pixel < area, 0), 0)
    tl.store(partial + row * taps + tap, tl.sum(totals, 1), tap < taps)
