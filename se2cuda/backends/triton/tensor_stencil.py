"""A rough Gibbs stencil from logs to logs, in one launch on tensor cores.

A program owns 16 x 16 pixels of 8 output slices, and finds its own peak in their halo. Triton
cannot keep that halo in shared memory, so each sample is taken out of logs anew, and must serve
many sums. One product is therefore 32 places, each the top of a run of 8 pixels, by a patch of 2
columns and 4 rows on 8 sources, against the weights for the run's pixels in all 8 outputs.

Samples and weights are each a head and a tail in bfloat16. Three products stand for one in float32;
that of the two tails is left out.
"""

import triton
import triton.language as tl

from se2cuda.backends.triton.cellwise import scaling
from se2cuda.backends.triton.forms import INF, lowest
from se2cuda.backends.triton.stencil import gibbs_weight, into_logs, out_of_logs

SIDE, SLICES, RUN, PATCH_ROWS = map(tl.constexpr, (16, 8, 8, 4))
DEPTH = tl.constexpr(2 * PATCH_ROWS.value * SLICES.value)  # the samples of a patch
WIDTH = tl.constexpr(RUN.value * SLICES.value)  # the sums that each of them serves


@triton.jit
def _split(x):
    head = x.to(tl.bfloat16)
    return head, (x - head.to(tl.float32)).to(tl.bfloat16)


@triton.jit
def _source(group, k, turn_reach, slices):
    return (group * SLICES + slices - turn_reach + k) % slices


def pack_weights(
    forms,
    weights,  # [groups, stages, pairs of columns, patches down, head and tail, WIDTH, DEPTH]
    first_program,
    slices,
    sources,
    turn_reach,
    radius_y,
    radius_x,
    patches_down,
    orientations,
    depth: tl.float32,
):
    """A program packs one patch for one pixel of the run."""
    program = first_program + tl.program_id(0)
    row, patch, stages = program % RUN, program // RUN, tl.cdiv(sources, SLICES)
    pair, block = patch // patches_down % (radius_x + 1), patch // patches_down // (radius_x + 1)
    member, sample = tl.arange(0, SLICES)[:, None], tl.arange(0, DEPTH)[None, :]
    output, k = block // stages * SLICES + member, block % stages * SLICES + sample // 8
    dx = 2 * pair + sample % 2 - radius_x
    dy = patch % patches_down * PATCH_ROWS + sample // 2 % PATCH_ROWS - radius_y - row
    total = tl.zeros((SLICES, DEPTH), tl.float32)
    source = _source(block // stages, k, turn_reach, slices)
    for turns in range(0, orientations, slices):  # a folded slice stands for several
        total += gibbs_weight(forms, output % slices, source + turns, orientations, dx, dy, depth)
    head, tail = _split(tl.where((output < slices) & (k < sources), total, 0))
    place = weights + (patch.to(tl.int64) * 2 * WIDTH + row * SLICES + member) * DEPTH + sample
    tl.store(place, head)
    tl.store(place + WIDTH * DEPTH, tail)


@triton.jit
def _peak(field, sources, top, left, bottom, right, height, width):
    """Return the largest value in a box of these slices."""
    x, down = tl.arange(0, 64)[None, None, :] + left, tl.arange(0, 2)[None, :, None]
    peak = tl.full((SLICES, 2, 64), -INF, tl.float32)
    for y in range(top, bottom, 2):
        place = (sources[:, None, None] * height + y + down) * width + x
        peak = tl.maximum(peak, tl.load(field + place, (y + down < bottom) & (x < right), -INF))
    return tl.max(peak)


def tensor_stencil(
    logs,  # [batch, slices, height, width]
    weights,  # from `pack_weights`
    resting,  # a flag for each run of fields
    output,
    scaled,  # if it rescales, it gets the formula `scaling` of the output
    measures,
    log_factors,
    first_program,
    slices,
    height,
    width,
    sources,
    turn_reach,
    radius_y,
    radius_x,
    patches_down,
    squared_radius: tl.float32,
    fields_of_a_flag,  # or 0 if none rests
    rescales,
    power: tl.float32,
):
    program, groups = first_program.to(tl.int64) + tl.program_id(0), tl.cdiv(slices, SLICES)
    across, down, stages = tl.cdiv(width, SIDE), tl.cdiv(height, SIDE), tl.cdiv(sources, SLICES)
    group, tile = (program % groups).to(tl.int32), program // groups
    left, top = (tile % across).to(tl.int32) * SIDE, (tile // across % down).to(tl.int32) * SIDE
    item = tile // across // down
    if tl.load(resting + item // tl.maximum(fields_of_a_flag, 1), fields_of_a_flag > 0, 0) != 0:
        return
    first = item * slices * height * width
    box_top, box_left = tl.maximum(top - radius_y, 0), tl.maximum(left - radius_x, 0)
    bottom = tl.minimum(top + SIDE + radius_y, height)
    right = tl.minimum(left + SIDE + radius_x, width)

    # A slice that is read twice has no weights the second time.
    peak = lowest(squared_radius)
    for stage in range(stages):
        k = tl.minimum(stage * SLICES + tl.arange(0, SLICES), sources - 1)
        own = _source(group, k, turn_reach, slices)
        found = _peak(logs + first, own, box_top, box_left, bottom, right, height, width)
        peak = tl.maximum(peak, found)

    place, sample = tl.arange(0, SIDE * SIDE // RUN)[:, None], tl.arange(0, DEPTH)[None, :]
    x, y = left + place % SIDE, top + place // SIDE * RUN
    entries = tl.arange(0, WIDTH)[None, :] * DEPTH + tl.arange(0, DEPTH)[:, None]
    # A tensor core rounds towards zero, which would add up if the small terms met the large sum.
    total = tl.zeros((SIDE * SIDE // RUN, WIDTH), tl.float32)
    small = tl.zeros_like(total)
    for stage in range(stages):
        k = tl.minimum(stage * SLICES + sample // 8, sources - 1)
        read_x = x + sample % 2 - radius_x
        read_y = y + sample // 2 % PATCH_ROWS - radius_y
        cells = (_source(group, k, turn_reach, slices) * height + read_y) * width + read_x
        for pair in range(radius_x + 1):
            nearest = tl.maximum(tl.maximum(2 * pair - radius_x, radius_x - 2 * pair - 1), 0)
            reach = tl.sqrt(tl.maximum(squared_radius - nearest * nearest, 0))
            reach = tl.minimum(reach, radius_y).to(tl.int32)
            column = ((group * stages + stage) * (radius_x + 1) + pair).to(tl.int64) * patches_down
            # Only rows within the ellipses and the grid count.
            first_row = tl.maximum(radius_y - reach, radius_y - top - (SIDE - RUN))
            last_row = tl.minimum(radius_y + reach + RUN, radius_y + height - top)
            is_in_box = (read_x + 2 * pair >= box_left) & (read_x + 2 * pair < right)
            for patch in range(first_row // PATCH_ROWS, tl.cdiv(last_row, PATCH_ROWS)):
                rows = patch * PATCH_ROWS
                inside = is_in_box & (read_y >= box_top - rows) & (read_y < bottom - rows)
                given = tl.load(logs + (first + rows * width + 2 * pair) + cells, inside, -INF)
                heads, tails = _split(out_of_logs(given, peak))
                packed = (
                    tl.multiple_of(weights + (column + patch) * (2 * WIDTH * DEPTH), 16) + entries
                )
                upper, lower = tl.load(packed), tl.load(packed + WIDTH * DEPTH)
                total = tl.dot(heads, upper, total)
                small = tl.dot(tails, upper, tl.dot(heads, lower, small))

    sums = tl.arange(0, WIDTH)[None, :]
    own, row = group * SLICES + sums % SLICES, y + sums // SLICES
    written = first + ((own * height + row) * width + x)
    valid, found = (own < slices) & (row < height) & (x < width), into_logs(total + small, peak)
    tl.store(output + written, found, valid)
    if rescales != 0:
        measure, log_factor = tl.load(measures + written, valid, 1), tl.load(log_factors + item)
        tl.store(scaled + written, scaling(measure, log_factor, found, power), valid)
