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
    constant,
    exp,
    lowest,
    peak_of,
    project,
)


@triton.jit
def _dot(a, b, total):
    return tl.dot(a, b, total, input_precision="ieee", out_dtype=total.dtype)


@triton.jit
def shifted(cells, y, x, wanted, height, width, outside):
    inside = wanted & (y >= 0) & (y < height) & (x >= 0) & (x < width)
    return tl.load(cells + (y.to(tl.int64) * width + x), inside, outside)


@triton.jit
def _gibbs_weights(forms, depth, output, source, dy, dx, valid, orientations):
    along, across = project(forms + (output + source) % orientations * COLUMNS, dx, dy)
    turning = tl.load(forms + tl.abs(output - source) * COLUMNS + TURN_COST)
    cost = turning + along * along + across * across
    share = tl.where((dx == 0) & (dy == 0), 0.5, 1.0)  # the centre is read twice
    return tl.where(valid & (cost <= depth), exp(-cost) * share, 0)


@triton.jit
def _entered(samples, peak, half_room, in_logs):
    if in_logs:
        root = exp((samples - peak) / 2) * half_room
        samples = root * root
    else:
        samples = samples / 2  # so that two of them cannot overflow
    return samples


@triton.jit
def _bank_weights(taps, output, source, offset, valid, slices, turns, area):
    weights = tl.zeros(valid.shape, taps.dtype.element_ty)
    for lap in range(0, turns, slices):  # a bank may wrap round the orientations
        turn = (output - source + slices + turns // 2) % slices + lap
        weights += tl.load(taps + turn.to(tl.int64) * area + offset, valid & (turn < turns), 0)
    return weights


def convolve(
    table,  # the forms, or the bank [channels, slices, turns, bank_height, bank_width]
    peaks,  # [batch, parts]; with parts > 0 the sum is taken between exp and log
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

    # The largest input goes near the top of the range, which leaves the most room below it.
    single: tl.constexpr = total.dtype == tl.float32
    half_room = constant(2.0**50 if single else 2.0**498, total)
    peak = lowest(total)
    if GIBBS:
        peak = tl.maximum(peak_of(peaks + item * parts, parts, 32), peak)
    outside = tl.where(parts > 0, -INF, 0).to(total.dtype)

    side = 2 * radius_x + 1
    taps = side * radius_y + radius_x + 1 if GIBBS else side * (2 * radius_y + 1)
    for step in range(tl.minimum(tl.minimum(slices, 16) + 2 * turn_reach, orientations)):
        source = (first_output + orientations - turn_reach + step) % orientations
        cells = field + (item * slices + source % slices) * area
        partial = tl.zeros_like(total)  # a short sum for each source keeps the rounding small
        for first_tap in range(0, taps, TAPS):
            tap = first_tap + tl.arange(0, TAPS)
            dy, dx = tap // side - radius_y, tap % side - radius_x
            valid = (outputs < slices) & (tap < taps)[None, :]
            if GIBBS:
                weights = _gibbs_weights(
                    table,
                    depth,
                    outputs % slices,
                    source,
                    dy[None, :],
                    dx[None, :],
                    valid,
                    orientations,
                )
            else:
                bank_area = bank_height.to(tl.int64) * bank_width
                filters = table + (item % channels * slices + source) * turns * bank_area
                offset = bank_area // 2 + (dy.to(tl.int64) * bank_width + dx)[None, :]
                weights = _bank_weights(
                    filters, outputs, source, offset, valid, slices, turns, bank_area
                )
            wanted = (tap < taps)[:, None]
            samples = shifted(
                cells, y - dy[:, None], x - dx[:, None], wanted, height, width, outside
            )
            if GIBBS:
                opposite = shifted(
                    cells, y + dy[:, None], x + dx[:, None], wanted, height, width, outside
                )
                samples = _entered(samples, peak, half_room, parts > 0)
                samples += _entered(opposite, peak, half_room, parts > 0)
            partial = _dot(weights, samples, partial)
        total += partial

    if GIBBS and parts > 0:
        trusted = total >= constant(2.0**-94 if single else 2.0**-961, total)
        total = tl.where(trusted, 2 * tl.log(tl.sqrt(total) / half_room) + peak, -INF)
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
