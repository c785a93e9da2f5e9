"""output[i](x) = sum over input slices j and taps d of weight[i, j, d] input[j](x - d).

The field is first padded with zeros, and a slice is then one long line. A tap is a shift along
that line, so the inner loop has no mask, and one address serves all of a thread's pixels. A program
keeps a strip of the line for GROUP orientations in registers, and skips the taps that have no
weight for any of them. It uses no shared memory. If the strips are too few to fill the device,
several programs share out the input slices and the taps of each, and `add_parts` adds their sums.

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
    project,
)

GROUP = tl.constexpr(4)
ENTRY = tl.constexpr(GROUP.value + 1)  # a tap's weights, and whether any of them is not zero
# So many taps are summed apart before they join the total, which keeps the rounding small.
TAPS_PER_SUM = tl.constexpr(128)


@triton.jit
def _half_room(like):
    """Return half of the headroom that lifts the largest input near the top of the type's range.

    That leaves the most room below it.
    """
    return constant(2.0**50 if like.dtype == tl.float32 else 2.0**498, like)


@triton.jit
def out_of_logs(logs, peak):
    root = exp((logs - at_least(peak, lowest(peak))) * 0.5) * _half_room(peak)
    return root * root


@triton.jit
def into_logs(total, peak):
    faint = total < constant(2.0**-94 if total.dtype == tl.float32 else 2.0**-961, total)
    return tl.where(faint, -INF, 2 * tl.log(tl.sqrt(total) / _half_room(total)) + peak)


@triton.jit
def gibbs_weight(forms, output, source, orientations, dx, dy, depth):
    along, across = project(forms + (output + source) % orientations * COLUMNS, dx, dy)
    turning = tl.load(forms + tl.abs(output - source) * COLUMNS + TURN_COST)
    weight = exp(-along * along - across * across) * exp(-turning)
    return tl.where(weight >= exp(-tl.cast(depth, weight.dtype)), weight, 0)


def pad(
    field,  # [batch, slices, height, width]
    peaks,  # [batch, parts]; with parts > 0 the field is in logs, and is taken out of them
    padded,  # [batch, cells]: in each, zeros up to `start`, and then the slices with their gaps
    first_program,
    slices,
    height,
    width,
    gap_rows,
    gap_columns,
    start: tl.int64,
    cells: tl.int64,
    parts,
    scale: tl.float32,
    CELLS: tl.constexpr,
):
    program, strips = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(cells, CELLS)
    item, first = program // strips, program % strips * CELLS
    # Counted from one slice before the first, nothing is negative, and only scalars need 64 bits.
    pitch, rows = width + gap_columns, height + gap_rows
    place = first - start + rows.to(tl.int64) * pitch
    x = (place % pitch).to(tl.int32) + tl.arange(0, CELLS)
    y = (place // pitch % rows).to(tl.int32) + x // pitch
    slice_read = (place // pitch // rows).to(tl.int32) - 1 + y // rows
    x, y = x % pitch, y % rows
    inside = (slice_read >= 0) & (slice_read < slices) & (y < height) & (x < width)
    values = tl.load(field + ((item * slices + slice_read) * height + y) * width + x, inside, 0)
    if parts > 0:
        values = tl.where(inside, out_of_logs(values, peak_of(peaks + item * parts, parts, 32)), 0)
    else:
        values *= scale
    cell = first + tl.arange(0, CELLS)
    tl.store(padded + item * cells + cell, values, cell < cells)


@triton.jit
def _source(first_output, step, turn_reach, slices):
    return (first_output + slices - turn_reach + step) % slices


def write_weights(
    given,  # the forms, or the bank [channels, slices, turns, bank_height, bank_width]
    weights,  # [channels, groups, sources, taps, ENTRY], with the taps row by row
    first_program,
    slices,
    sources,
    turn_reach,
    radius_y,
    radius_x,
    taps,
    turns,  # of the bank, or all orientations
    bank_height,
    bank_width,
    depth: tl.float32,
    GIBBS: tl.constexpr,
    TAPS: tl.constexpr,
):
    program, strips = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(taps, TAPS)
    row, groups = program // strips, tl.cdiv(slices, GROUP)
    first_output = (row // sources % groups).to(tl.int32) * GROUP
    source = _source(first_output, (row % sources).to(tl.int32), turn_reach, slices)
    tap = (program % strips).to(tl.int32) * TAPS + tl.arange(0, TAPS)
    dy, dx = tap // (2 * radius_x + 1) - radius_y, tap % (2 * radius_x + 1) - radius_x
    entries, live = weights + (row * taps + tap) * ENTRY, tap < 0
    for member in range(GROUP):
        output, total = first_output + member, tl.zeros((TAPS,), weights.dtype.element_ty)
        last = tl.where(output < slices, turns, 0)
        if GIBBS:
            for alias in range(source, last, slices):  # a folded slice stands for several
                total += gibbs_weight(given, output, alias, turns, dx, dy, depth)
            total = tl.where(tap == taps - 1, total / 2, total)  # the centre is read twice
        else:
            area = bank_height.to(tl.int64) * bank_width
            filters = given + (row // sources // groups * slices + source) * turns * area
            offset = area // 2 + dy.to(tl.int64) * bank_width + dx
            # A bank may wrap round the orientations.
            for turn in range((output - source + slices + turns // 2) % slices, last, slices):
                total += tl.load(filters + turn * area + offset, tap < taps, 0)
        tl.store(entries + member, total, tap < taps)
        live |= total != 0
    tl.store(entries + GROUP, live, tap < taps)


@triton.jit
def _result(total, peaks, parts, is_halved):
    """Return a sum as the caller wants it. With parts > 0, that is as a log."""
    if parts > 0:
        total = into_logs(total, peak_of(peaks, parts, 32))
    elif is_halved:
        total *= 2
    return total


def convolve(
    weights,  # from `write_weights`
    peaks,  # [batch, parts]; with parts > 0 the output is a log
    padded,  # [batch, cells], from `pad`
    output,  # [batch, slices, height, width], or if it is shared out, as `add_parts` takes it
    first_program,
    slices,
    height,
    width,
    radius_y,
    radius_x,
    start: tl.int64,
    cells: tl.int64,
    parts,
    sources,
    turn_reach,
    taps,
    channels,
    source_shares,
    tap_shares,
    GIBBS: tl.constexpr,
    PIXELS: tl.constexpr,
):
    program, pitch = first_program.to(tl.int64) + tl.program_id(0), width + radius_x
    groups, strips = tl.cdiv(slices, GROUP), tl.cdiv(height.to(tl.int64) * pitch, PIXELS)
    group, shares = (program % groups).to(tl.int32), source_shares * tap_shares
    first, item = program // groups % strips * PIXELS, program // groups // strips // shares
    share = (program // groups // strips % shares).to(tl.int32)
    pixels, members = tl.arange(0, PIXELS)[None, :], tl.arange(0, GROUP)[:, None]
    own_weights = weights + (item % channels * groups + group) * sources * taps * ENTRY
    first_tap = share // source_shares * tl.cdiv(taps, tap_shares)
    last_tap = tl.minimum(first_tap + tl.cdiv(taps, tap_shares), taps)
    first_row, first_column = first_tap // (2 * radius_x + 1), first_tap % (2 * radius_x + 1)

    total = tl.zeros((GROUP, PIXELS), padded.dtype.element_ty)
    for step in range(share % source_shares, sources, source_shares):
        source = _source(group * GROUP, step, turn_reach, slices).to(tl.int64)
        strip = padded + (item * cells + start + source * (height + radius_y) * pitch + first)
        entry = own_weights + (step * taps.to(tl.int64) + first_tap) * ENTRY
        shift, column = start - first_row.to(tl.int64) * pitch - first_column, first_column
        for done in range(first_tap, last_tap, TAPS_PER_SUM):
            partial = tl.zeros_like(total)
            for _ in range(tl.minimum(last_tap - done, TAPS_PER_SUM)):
                if tl.load(entry + GROUP) != 0:
                    samples = tl.load(strip + shift + pixels)
                    if GIBBS:
                        samples += tl.load(strip - shift + pixels)
                    partial += tl.load(entry + members) * samples
                row_ends = column == 2 * radius_x
                shift -= tl.where(row_ends, pitch - 2 * radius_x, 1)
                column = tl.where(row_ends, 0, column + 1)
                entry += ENTRY
            total += partial

    outputs = group * GROUP + members
    if shares > 1:
        lines = ((item * shares + share) * slices + outputs) * strips * PIXELS
        tl.store(output + (lines + first) + pixels, total, outputs < slices)
    else:
        x = (first % pitch).to(tl.int32) + pixels
        y, x = first // pitch + x // pitch, x % pitch
        tl.store(
            output + ((item * slices + outputs) * height + y) * width + x,
            _result(total, peaks + item * parts, parts, GIBBS),
            (outputs < slices) & (y < height) & (x < width),
        )


def add_parts(
    output,  # [batch, slices, height, width]
    peaks,
    sums,  # [batch, shares, slices, line], with the gaps between the rows
    first_program,
    slices,
    height,
    width,
    pitch,
    line,
    shares,
    parts,
    is_halved,
    CELLS: tl.constexpr,
):
    program, strips = first_program + tl.program_id(0), tl.cdiv(height * width, CELLS)
    item, own = (program // strips // slices).to(tl.int64), program // strips % slices
    cell = program % strips * CELLS + tl.arange(0, CELLS)
    valid, total = cell < height * width, tl.zeros((CELLS,), sums.dtype.element_ty)
    place = sums + (item * shares * slices + own) * line + (cell // width * pitch + cell % width)
    for _ in range(shares):
        total += tl.load(place, valid, 0)
        place += slices * line
    result = _result(total, peaks + item * parts, parts, is_halved != 0)
    tl.store(output + (item * slices + own) * height * width + cell, result, valid)
