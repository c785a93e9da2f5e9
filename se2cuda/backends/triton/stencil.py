"""output[i](x) = sum over input slices j and taps d of weight[i, j, d] input[j](x - d).

Both kernels are implicit matrix products. The convolution multiplies weights [16 orientations,
taps] by shifted inputs [taps, pixels]; the gradient multiplies cotangents [16 turns, pixels] by
shifted inputs [pixels, taps]. Triton stages both factors in shared memory, and keeps the product
in registers. Pixels are consecutive, so loads are coalesced for any width.

The Gibbs kernel has K(d) = K(-d), so half of its taps multiply input(x - d) + input(x + d).
"""

import triton
import triton.language as tl

from se2cuda.backends.triton.forms import (
    COLUMNS,
    INF,
    TURN_COST,
    at_least,
    constant,
    exp,
    lowest,
    peak_of,
)

FLOAT64_DOT = tl.constexpr(tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 5))


@triton.jit
def _dot(a, b, total):
    if FLOAT64_DOT or total.dtype == tl.float32:
        total = tl.dot(a, b, total, input_precision="ieee", out_dtype=total.dtype)
    else:
        total += tl.sum(a.T[:, :, None] * b[:, None, :], 0)
    return total


@triton.jit
def shifted(cells, y, x, wanted, height, width, outside):
    inside = wanted & (y >= 0) & (y < height) & (x >= 0) & (x < width)
    return tl.load(cells + (y.to(tl.int64) * width + x), inside, outside)


@triton.jit
def _half_room(like):
    """The largest input goes near the top of the range, which leaves the most room below it."""
    return constant(2.0**50 if like.dtype == tl.float32 else 2.0**498, like)


def enter(
    field,  # [batch, cells], in logs
    peaks,  # [batch, parts]
    entered,
    first_program,
    cells: tl.int64,
    parts,
    CELLS: tl.constexpr,
):
    program, strips = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(cells, CELLS)
    item, cell = program // strips, program % strips * CELLS + tl.arange(0, CELLS)
    peak = peak_of(peaks + item * parts, parts, 32)
    logs = tl.load(field + item * cells + cell, cell < cells, 0) - at_least(peak, lowest(peak))
    root = exp(logs / 2) * _half_room(peak)
    tl.store(entered + item * cells + cell, root * root, cell < cells)


@triton.jit
def _bank_weights(taps, output, source, offset, valid, slices, turns, area):
    weights = tl.zeros(valid.shape, taps.dtype.element_ty)
    for lap in range(0, turns, slices):  # a bank may wrap round the orientations
        turn = (output - source + slices + turns // 2) % slices + lap
        weights += tl.load(taps + turn.to(tl.int64) * area + offset, valid & (turn < turns), 0)
    return weights


def convolve(
    table,  # the weights, or the bank [channels, slices, turns, bank_height, bank_width]
    forms,
    peaks,  # [batch, parts]; with parts > 0 the field has been entered, and the output is a log
    field,  # [batch, slices, height, width]
    output,
    first_program,
    slices,
    height,
    width,
    orientations,
    radius_y,
    radius_x,
    turn_reach,
    depth: tl.float32,
    parts,
    channels,
    turns,
    bank_height,
    bank_width,
    GIBBS: tl.constexpr,
    PIXELS: tl.constexpr,
    TAPS: tl.constexpr,
):
    program, area = first_program.to(tl.int64) + tl.program_id(0), height.to(tl.int64) * width
    groups, strips = tl.cdiv(slices, 16), tl.cdiv(area, PIXELS)
    first_output, item = (program % groups * 16).to(tl.int32), program // groups // strips
    pixel = program // groups % strips * PIXELS + tl.arange(0, PIXELS)[None, :]
    y, x = (pixel // width).to(tl.int32), (pixel % width).to(tl.int32)
    outputs = first_output + tl.arange(0, 16)[:, None]
    total = tl.zeros((16, PIXELS), field.dtype.element_ty)

    # Of the linear form, so that two samples cannot overflow.
    scale = tl.where(parts > 0, 1.0, 0.5).to(total.dtype)
    least = exp(-tl.cast(depth, total.dtype))
    STEP: tl.constexpr = TAPS if FLOAT64_DOT or total.dtype == tl.float32 else 1

    side = 2 * radius_x + 1
    taps = side * radius_y + radius_x + 1 if GIBBS else side * (2 * radius_y + 1)
    for step in range(tl.minimum(tl.minimum(slices, 16) + 2 * turn_reach, orientations)):
        source = (first_output + orientations - turn_reach + step) % orientations
        cells = field + (item * slices + source % slices) * area
        partial = tl.zeros_like(total)  # a short sum for each source keeps the rounding small
        if GIBBS:
            own = outputs % slices
            turning = exp(-tl.load(forms + tl.abs(own - source) * COLUMNS + TURN_COST))
            rows = table + ((own + source) % orientations).to(tl.int64) * taps
        for first_tap in range(0, taps, STEP):
            tap = first_tap + tl.arange(0, STEP)
            dy, dx = tap // side - radius_y, tap % side - radius_x
            valid = (outputs < slices) & (tap < taps)[None, :]
            if GIBBS:
                weights = tl.load(rows + tap[None, :], valid, 0) * turning
                share = tl.where(tap == taps - 1, 0.5, 1.0)[None, :]  # the centre is read twice
                weights = tl.where(weights >= least, weights * share, 0)
            else:
                bank_area = bank_height.to(tl.int64) * bank_width
                filters = table + (item % channels * slices + source) * turns * bank_area
                offset = bank_area // 2 + (dy.to(tl.int64) * bank_width + dx)[None, :]
                weights = _bank_weights(
                    filters, outputs, source, offset, valid, slices, turns, bank_area
                )
            wanted = (tap < taps)[:, None]
            samples = shifted(cells, y - dy[:, None], x - dx[:, None], wanted, height, width, 0)
            if GIBBS:
                opposite = shifted(
                    cells, y + dy[:, None], x + dx[:, None], wanted, height, width, 0
                )
                samples = samples * scale + opposite * scale
            partial = _dot(weights, samples, partial)
        total += partial

    if GIBBS and parts > 0:
        peak = peak_of(peaks + item * parts, parts, 32)
        faint = total < constant(2.0**-94 if total.dtype == tl.float32 else 2.0**-961, total)
        total = tl.where(faint, -INF, 2 * tl.log(tl.sqrt(total) / _half_room(total)) + peak)
    elif GIBBS:
        total *= 2
    tl.store(
        output + (item * slices + outputs) * area + pixel,
        total,
        (outputs < slices) & (pixel < area),
    )


def bank_gradient(
    field,  # [repeats, channels, slices, height, width]
    cotangent,
    partial,  # [parts, channels, slices, turns, bank_height, bank_width]
    first_program,
    slices,
    height,
    width,
    repeats,
    parts,
    channels,
    turns,
    bank_height,
    bank_width,
    PIXELS: tl.constexpr,
    TAPS: tl.constexpr,
):
    """Programs write partial sums, which are added afterwards: no atomics, so repeats are equal."""
    program, area = first_program.to(tl.int64) + tl.program_id(0), height.to(tl.int64) * width
    taps = bank_height * bank_width
    tap_groups, turn_groups = tl.cdiv(taps, TAPS), tl.cdiv(turns, 16)
    tap = (program % tap_groups).to(tl.int32) * TAPS + tl.arange(0, TAPS)[None, :]
    turn = (program // tap_groups % turn_groups).to(tl.int32) * 16 + tl.arange(0, 16)[:, None]
    row = program // tap_groups // turn_groups
    source, channel, part = row % slices, row // slices % channels, row // slices // channels
    target = (source + turn + (slices - 1) * (turns // 2)) % slices
    dy, dx = tap // bank_width - bank_height // 2, tap % bank_width - bank_width // 2

    total = tl.zeros((16, TAPS), field.dtype.element_ty)
    stretches = tl.cdiv(area, 16 * PIXELS)
    for stretch in range(part, repeats * stretches, parts):
        first_slice = (stretch // stretches * channels + channel) * slices
        start = stretch % stretches * 16 * PIXELS
        short = tl.zeros_like(total)
        for first in range(start, tl.minimum(start + 16 * PIXELS, area), PIXELS):
            pixel = first + tl.arange(0, PIXELS)
            y = tl.cast(first // width, tl.int32) + tl.zeros((PIXELS, 1), tl.int32)
            x = tl.cast(first % width, tl.int32) + tl.arange(0, PIXELS)[:, None]
            y, x = y + x // width, x % width
            place = (first_slice + target) * area + pixel[None, :]
            weights = tl.load(cotangent + place, (turn < turns) & (pixel < area)[None, :], 0)
            cells = field + (first_slice + source) * area
            samples = shifted(cells, y - dy, x - dx, y < height, height, width, 0)
            short = _dot(weights, samples, short)
        total += short
    tl.store(partial + (row * turns + turn) * taps + tap, total, (turn < turns) & (tap < taps))
