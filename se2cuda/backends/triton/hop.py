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
def _entering(logs, before, slice_read, position, wanted, area):
    place = tl.cast(slice_read, tl.int64) * area + position
    values = tl.load(logs + place, wanted, -INF) + tl.load(before + place, wanted, 0)
    return tl.where(values == values, values, INF)


@triton.jit
def _half_way(ends, direction, wanted, tap, crossed, shares, most, width, is_there):
    """Return the integral of a plane over half of a tap's segment, or 0 if it is not there."""
    cells = crossed + tl.cast(tap, tl.int64) * (1 + 2 * most)
    total = tl.zeros(ends.shape, shares.dtype.element_ty)
    for k in range(tl.load(cells) * is_there):
        away = tl.load(cells + 1 + 2 * k) * width + tl.load(cells + 2 + 2 * k)
        share = tl.load(shares + tl.cast(tap, tl.int64) * most + k)
        total += tl.load(ends + direction * away, wanted, 0) * share
    return total


@triton.jit
def _toll(tolls, position, other, is_clear, tap, crossed, shares, most, width, is_there):
    """Return what the tap pays, and +inf where it is not clear."""
    near = _half_way(tolls + position, 1, is_clear, tap, crossed, shares, most, width, is_there)
    far = _half_way(tolls + other, -1, is_clear, tap, crossed, shares, most, width, is_there)
    return tl.where(is_clear, near + far, INF)


@triton.jit
def _tap(clear, offsets, tap, position, inside, width, area):
    """Return where the tap is clear, and the positions that it reads."""
    words = tl.load(clear + tl.cast(tap // 32, tl.int64) * area + position, inside, 0)
    shift = tl.load(offsets + 2 * tap) * width + tl.load(offsets + 2 * tap + 1)
    return (words >> tap % 32) & 1 != 0, position + shift


def enter_hop(
    logs,  # [plans, slices, area]
    before,  # [slices, area]
    tops,  # [plans, area]
    masses,  # [plans, slices, area]
    first_program,
    slices,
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
        top = tl.maximum(top, _entering(own, before, j, position, inside, area))
    tl.store(tops + plan * area + position, top, inside)
    for j in range(slices):
        values = _entering(own, before, j, position, inside, area)
        tl.store(masses + (plan * slices + j) * area + position, _raised(values, top), inside)


def hop(
    output,
    logs,
    before,
    tops,
    masses,
    after,
    tolls,  # if `has_tolls`
    surcharges,  # if SURCHARGED
    corridor,  # bool [area], if `has_corridor`
    clear,
    offsets,
    crossed,
    shares,
    sources,
    peaks,
    gains,
    weights,
    first_program,
    slices,
    area,
    width,
    taps,
    most,  # cells under half of a segment
    has_tolls,
    has_corridor,
    SURCHARGED: tl.constexpr,
    PIXELS: tl.constexpr,
):
    program, strips = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(area, PIXELS)
    groups = tl.cdiv(slices, GROUP)
    group, plan = (program % groups).to(tl.int32), program // groups // strips
    position = (program // groups % strips).to(tl.int32) * PIXELS + tl.arange(0, PIXELS)[None, :]
    outputs, row = group * GROUP + tl.arange(0, GROUP)[:, None], groups * GROUP
    cells, own = outputs.to(tl.int64) * area + position, logs + plan * slices * area
    tops += plan * area
    inside = position < area
    inside &= tl.load(corridor + position, inside & (has_corridor != 0), 1) != 0

    level = tl.full((1, PIXELS), -INF, output.dtype.element_ty)
    for tap in range(taps * tl.max(inside.to(tl.int32))):
        is_clear, other = _tap(clear, offsets, tap, position, inside, width, area)
        toll = _toll(tolls, position, other, is_clear, tap, crossed, shares, most, width, has_tolls)
        top = tl.load(tops + other, toll < INF, -INF)
        level = tl.maximum(level, top + tl.load(peaks + tap) - toll)

    total = tl.zeros((GROUP, PIXELS), level.dtype)
    if tl.max(level) > -INF:
        for tap in range(taps):
            is_clear, other = _tap(clear, offsets, tap, position, inside, width, area)
            toll = _toll(
                tolls, position, other, is_clear, tap, crossed, shares, most, width, has_tolls
            )
            top = tl.load(tops + other, toll < INF, -INF)
            seen, first = top + tl.load(peaks + tap) - toll, tl.cast(tap, tl.int64) * slices
            listed = sources + (tl.cast(tap, tl.int64) * groups + group) * (slices + 1)
            sums = tl.zeros_like(total)
            for n in range(tl.load(listed)):
                j = tl.load(listed + 1 + n)
                if SURCHARGED:
                    ends = surcharges + j.to(tl.int64) * area + other
                    far = _half_way(ends, -1, is_clear, tap, crossed, shares, most, width, 1)
                    samples = _raised(_entering(own, before, j, other, is_clear, area) - far, top)
                else:
                    samples = tl.load(masses + (plan * slices + j) * area + other, is_clear, 0)
                sums += tl.load(weights + (first + j) * row + outputs) * samples
            if SURCHARGED:
                is_read = is_clear & (outputs < slices)
                near = _half_way(
                    surcharges + cells, 1, is_read, tap, crossed, shares, most, width, 1
                )
                total += sums * _raised(seen - near, level)
            else:
                total += sums * _raised(seen, level)

    wanted = (outputs < slices) & (position < area)
    leaving, room = tl.load(after + cells, wanted, 0), _half_room(level)
    found = 2 * tl.log(tl.sqrt(total) * (1 / (room * room * room))) + level
    # All terms that underflow add up to less than a rounding of such a sum.
    least = constant(2.0**-34 if level.dtype == tl.float32 else 2.0**-305, level) * taps * slices
    doubtful = wanted & (total < least) & (tl.abs(level) < INF) & (leaving > -INF)
    if tl.max(doubtful.to(tl.int32)) > 0:
        best = tl.zeros_like(total) + lowest(level)
        total = tl.zeros_like(total)
        for tap in range(taps):
            is_clear, other = _tap(clear, offsets, tap, position, inside, width, area)
            toll = _toll(
                tolls, position, other, is_clear, tap, crossed, shares, most, width, has_tolls
            )
            paid = tl.zeros_like(total) + toll
            if SURCHARGED:
                paid += _half_way(
                    surcharges + cells, 1, is_clear & wanted, tap, crossed, shares, most, width, 1
                )
            for j in range(slices):
                arriving = _entering(own, before, j, other, toll < INF, area)
                if SURCHARGED:
                    ends = surcharges + tl.cast(j, tl.int64) * area + other
                    arriving -= _half_way(ends, -1, is_clear, tap, crossed, shares, most, width, 1)
                terms = (
                    arriving
                    - paid
                    + tl.load(gains + (tl.cast(tap, tl.int64) * slices + j) * row + outputs)
                )
                lesser = exp(-tl.abs(terms - best))
                total = tl.where(terms > best, total * lesser + 1, total + lesser)
                best = tl.maximum(best, terms)
        found = tl.log(total) + best
    found = tl.where(level < INF, found + leaving, level - level)
    tl.store(output + plan * slices * area + cells, found, wanted)
