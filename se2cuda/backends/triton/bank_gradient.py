"""The gradient of a group convolution by its bank, as an implicit matrix product.

It multiplies cotangents [16 turns, pixels] by shifted inputs [pixels, taps]. Triton stages both
factors in shared memory, and keeps the product in registers.
"""

import triton
import triton.language as tl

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
    """Write partial sums of the gradient.

    They are added afterwards, with no atomics, so repeats are equal.
    """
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
