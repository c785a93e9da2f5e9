"""`Hop`, by the factors that csrc/common/hop.hpp explains.

A first launch takes each position out of logs. In the second, a program holds a strip of positions
by one group of orientations. No clear tap leaves the grid, so a tap is a shift along the strip.
"""

import triton
import triton.language as tl

from se2cuda.backends.operations import HOP_GROUP
from se2cuda.backends.triton.forms import INF, at_least, constant, exp, lowest

GROUP = tl.constexpr(HOP_GROUP)


@triton.jit
def _half_room(like):
    return constant(2.0**17 if like.dtype == tl.float32 else 2.0**166, like)


@triton.jit
def _raised(logs, top):
    gap = logs - at_least(top, lowest(top))
    root = exp(tl.where(gap < 0, gap, 0) / 2) * _half_room(top)
    return root * root


@triton.jit
def _damping(damping, slice_read, position, wanted, damped_slices, area):
    place = tl.where(damped_slices > 1, slice_read, 0).to(tl.int64) * area + position
    return tl.load(damping + place, wanted & (damped_slices > 0), 0)


@triton.jit
def _damped(logs, damping, slice_read, position, wanted, damped_slices, area):
    values = tl.load(logs + tl.cast(slice_read, tl.int64) * area + position, wanted, -INF)
    values += _damping(damping, slice_read, position, wanted, damped_slices, area)
    return tl.where(values == values, values, INF)


@triton.jit
def _tap(clear, offsets, tap, position, inside, width, area):
    """Return where the tap is clear, and the positions that it reads."""
    words = tl.load(clear + tl.cast(tap // 32, tl.int64) * area + position, inside, 0)
    shift = tl.load(offsets + 2 * tap) * width + tl.load(offsets + 2 * tap + 1)
    return (words >> tap % 32) & 1 != 0, position + shift


def enter_hop(
    logs,  # [plans, slices, area]
    damping,  # [damped_slices, area]
    tops,  # [plans, area]
    masses,  # [plans, slices, area]
    first_program,
    slices,
    damped_slices,
    area,
    PIXELS: tl.constexpr,
):
    program, strips = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(area, PIXELS)
    plan, position = (
        program // strips,
        (program % strips).to(tl.int32) * PIXELS + tl.arange(0, PIXELS),
    )
    own, inside = logs + plan * slices * area, position < area
    top = tl.full((PIXELS,), -INF, logs.dtype.element_ty)
    for j in range(slices):
        top = tl.maximum(top, _damped(own, damping, j, position, inside, damped_slices, area))
    tl.store(tops + plan * area + position, top, inside)
    for j in range(slices):
        values = _damped(own, damping, j, position, inside, damped_slices, area)
        tl.store(masses + (plan * slices + j) * area + position, _raised(values, top), inside)


def hop(
    output,
    logs,
    damping,
    tops,
    masses,
    corridor,  # bool [area], if `has_corridor`
    clear,
    offsets,
    sources,
    peaks,
    gains,
    weights,
    first_program,
    slices,
    damped_slices,
    area,
    width,
    taps,
    has_corridor,
    PIXELS: tl.constexpr,
):
    program, strips = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(area, PIXELS)
    groups = tl.cdiv(slices, GROUP)
    group, plan = (program % groups).to(tl.int32), program // groups // strips
    position = (program // groups % strips).to(tl.int32) * PIXELS + tl.arange(0, PIXELS)[None, :]
    outputs, row = group * GROUP + tl.arange(0, GROUP)[:, None], groups * GROUP
    tops += plan * area
    inside = position < area
    inside &= tl.load(corridor + position, inside & (has_corridor != 0), 1) != 0

    level = tl.full((1, PIXELS), -INF, output.dtype.element_ty)
    for tap in range(taps * tl.max(inside.to(tl.int32))):
        is_clear, other = _tap(clear, offsets, tap, position, inside, width, area)
        level = tl.maximum(level, tl.load(tops + other, is_clear, -INF) + tl.load(peaks + tap))

    total = tl.zeros((GROUP, PIXELS), level.dtype)
    if tl.max(level) > -INF:
        for tap in range(taps):
            is_clear, other = _tap(clear, offsets, tap, position, inside, width, area)
            factor = _raised(tl.load(tops + other, is_clear, -INF) + tl.load(peaks + tap), level)
            first = tl.cast(tap, tl.int64) * slices
            listed = sources + (tl.cast(tap, tl.int64) * groups + group) * (slices + 1)
            sums = tl.zeros_like(total)
            for n in range(tl.load(listed)):
                j = tl.load(listed + 1 + n)
                samples = tl.load(masses + (plan * slices + j) * area + other, is_clear, 0)
                sums += tl.load(weights + (first + j) * row + outputs) * samples
            total += sums * factor

    wanted = (outputs < slices) & (position < area)
    after = _damping(damping, outputs, position, wanted, damped_slices, area)
    room = _half_room(level)
    found = 2 * tl.log(tl.sqrt(total) * (1 / (room * room * room))) + level
    # All terms that underflow add up to less than a rounding of such a sum.
    least = constant(2.0**-34 if level.dtype == tl.float32 else 2.0**-305, level) * taps * slices
    doubtful = wanted & (total < least) & (tl.abs(level) < INF) & (after > -INF)
    if tl.max(doubtful.to(tl.int32)) > 0:
        own, best = logs + plan * slices * area, tl.zeros_like(total) + lowest(level)
        total = tl.zeros_like(total)
        for tap in range(taps):
            is_clear, other = _tap(clear, offsets, tap, position, inside, width, area)
            for j in range(slices):
                terms = _damped(own, damping, j, other, is_clear, damped_slices, area)
                terms += tl.load(gains + (tl.cast(tap, tl.int64) * slices + j) * row + outputs)
                lesser = exp(-tl.abs(terms - best))
                total = tl.where(terms > best, total * lesser + 1, total + lesser)
                best = tl.maximum(best, terms)
        found = tl.log(total) + best
    found = tl.where(level < INF, found + after, level - level)
    tl.store(output + (plan * slices + outputs) * area + position, found, wanted)
