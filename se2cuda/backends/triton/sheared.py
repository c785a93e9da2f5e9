"""A long, thin Gaussian as three passes along lines, one form at a time.

With u = x + slope y, Q(d) = row du^2 + column dy^2. Rows go onto a lattice in u, its columns are
smoothed, and rows come back; `wide.py` says why a lattice is enough. All three are one kernel,

    to[line, k] = sum_r exp(-(r from_step - k to_step + line drift + origin)^2) from[line, r],

whose weights depend on the form alone, so each serves a group of orientations.
"""

import triton.language as tl

from se2cuda.backends.triton.forms import COLUMNS, TURN_COST, exp, from_bits
from se2cuda.backends.triton.stencil import GROUP

ONTO_LATTICE, DOWN_COLUMNS, ONTO_ROWS = map(tl.constexpr, range(3))


def shear_pass(
    forms,
    source,  # [batch, slices, height, source_width]
    target,  # [batch, slices, height, target_width]; the last stage adds to it
    first_program,
    stage,
    slices,
    height,
    source_width,
    target_width,
    orientations,
    mid_angle,
    from_step_bits: tl.int64,
    to_step_bits: tl.int64,
    drift_bits: tl.int64,
    origin_bits: tl.int64,
    gain_bits: tl.int64,
    taps,
    depth: tl.float32,
    CELLS: tl.constexpr,
):
    program, area = (
        first_program.to(tl.int64) + tl.program_id(0),
        height.to(tl.int64) * target_width,
    )
    groups, strips = tl.cdiv(slices, GROUP), tl.cdiv(area, CELLS)
    outputs = (program % groups * GROUP).to(tl.int32) + tl.arange(0, GROUP)[:, None]
    place = program // groups % strips * CELLS + tl.arange(0, CELLS)[None, :]
    first_slice = program // groups // strips * slices

    turned = (mid_angle + orientations - outputs % slices) % orientations
    turn_cost = tl.load(forms + tl.abs(outputs % slices - turned) * COLUMNS + TURN_COST)
    live = (outputs < slices) & (turn_cost <= depth) & (place < area)
    slice_read = first_slice + tl.where(stage == ONTO_LATTICE, turned % slices, outputs)

    y, x, down = place // target_width, place % target_width, stage == DOWN_COLUMNS
    lines = source + slice_read * height * source_width + tl.where(down, x, y * source_width)
    count, stride = tl.where(down, height, source_width), tl.where(down, source_width, 1)

    # Measured from the nearest cell, a short distance keeps its precision on a long line.
    step = from_bits(from_step_bits)
    at_zero = from_bits(origin_bits) + y * from_bits(drift_bits)
    at_zero -= tl.where(down, y, x) * from_bits(to_step_bits)
    nearest = tl.minimum(tl.maximum(0.5 - at_zero / step, 0), count - 1).to(tl.int32)
    gap, step = (nearest * step + at_zero).to(turn_cost.dtype), step.to(turn_cost.dtype)
    first = tl.maximum(tl.minimum(nearest - taps // 2, count - taps), 0)

    total = tl.zeros((GROUP, CELLS), turn_cost.dtype)
    for start in range(0, taps, 16):
        short = tl.zeros_like(total)  # short sums keep the rounding small
        for tap in range(start, tl.minimum(start + 16, taps)):
            distance = (first + tap - nearest) * step + gap
            cost = distance * distance
            values = tl.load(lines + (first + tap).to(tl.int64) * stride, live & (cost <= depth), 0)
            short += values * exp(-cost)
        total += short

    cells = target + (first_slice + outputs) * area + place
    if stage == ONTO_ROWS:
        gain = from_bits(gain_bits).to(total.dtype)
        total = tl.load(cells, live) + total * (gain * exp(-turn_cost))
    tl.store(cells, total, live)
