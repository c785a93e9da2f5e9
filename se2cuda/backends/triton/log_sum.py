"""output[i](x) = log sum over all j and y of exp(input[j](y) - Q_(i+j)(x - y) - cost(i - j)).

A program owns a leaf of the output: a row for each of its 16 tiles, a column for each cell. For
each input slice it finds, row by row, the box of input tiles whose bound is not negligible, and
then all rows step through their boxes together. With D the offset between two tiles, p and q
positions inside them, and g the gradient of Q at D,

    f(q) - Q(D + p - q) = [f(q) + g . q] + [-Q(D) - g . p] - Q(p - q),

so a step is two exponentials, one product with a fixed 16 x 16 matrix, and a running maximum: the
shape of flash attention. If that matrix would underflow, each term gets its own exponential.
A pruned sum in float32 may keep its boxes, for later calls that do not search.
"""

import math

import triton
import triton.language as tl

from se2cuda.backends.triton.bounds import (
    LEAF_PLANE,
    LEAF_SIZE,
    TILE_PLANES,
    excess,
    fit_floor,
    lanes,
)
from se2cuda.backends.triton.forms import (
    AXES,
    COLUMNS,
    INF,
    TURN_COST,
    exp,
    lowest,
    peak_of,
    project,
)
from se2cuda.backends.triton.pruning import (
    all_are_filled,
    load_box,
    place_of,
    pruned_share,
    store_box,
)

FAR, LOG_16 = tl.constexpr(1 << 28), tl.constexpr(math.log(16))


@triton.jit
def _leaf_bounds(leaves, across, down, leaf_x, leaf_y, level, floor_x, floor_y, form, x, y):
    planes = leaves + (tl.cast(leaf_y, tl.int64) * across + leaf_x) * LEAF_SIZE + LEAF_PLANE
    present = (leaf_x < across) & (leaf_y < down)
    return excess(
        planes,
        1,
        present,
        level,
        floor_x,
        floor_y,
        form,
        4 * x - 16 * leaf_x - 6,
        4 * y - 16 * leaf_y - 6,
        16,
    )


@triton.jit
def _tile_bounds(leaves, across, down, leaf_x, leaf_y, level, floor_x, floor_y, form, x, y):
    k = tl.arange(0, 16)[None, :]
    planes = leaves + (tl.cast(leaf_y, tl.int64) * across + leaf_x) * LEAF_SIZE + TILE_PLANES + k
    tile_x, tile_y = 4 * leaf_x + k % 4, 4 * leaf_y + k // 4
    return (
        excess(
            planes, 16, k < 16, level, floor_x, floor_y, form, 4 * (x - tile_x), 4 * (y - tile_y), 4
        ),
        tile_x,
        tile_y,
    )


@triton.jit
def _column_of_highest(values):
    highest = tl.max(values, 1, keep_dims=True)
    return highest, tl.min(
        tl.where(values == highest, tl.arange(0, 16)[None, :], 15), 1, keep_dims=True
    )


@triton.jit
def _likely_box(leaves, across, down, form, x, y, zero):
    """Return the 3 x 3 tiles around the best tile of the leaf with the highest bound."""
    best, best_leaf = zero - INF, tl.zeros_like(x)
    for first in range(0, across * down, 16):
        leaf = first + tl.arange(0, 16)[None, :]
        bound, k = _column_of_highest(
            _leaf_bounds(
                leaves, across, down, leaf % across, leaf // across, zero, zero, zero, form, x, y
            )
        )
        best_leaf, best = tl.where(bound > best, first + k, best_leaf), tl.maximum(bound, best)
    leaf_x, leaf_y = best_leaf % across, best_leaf // across
    bounds, _tile_x, _tile_y = _tile_bounds(
        leaves, across, down, leaf_x, leaf_y, zero, zero, zero, form, x, y
    )
    _highest, k = _column_of_highest(bounds)
    left, top = 4 * leaf_x + k % 4 - 1, 4 * leaf_y + k // 4 - 1
    return left, top, left + 2, top + 2


@triton.jit
def _needed_box(
    leaves, across, down, form, x, y, level, floor_x, floor_y, leaf_cut, tile_cut, radius
):
    """Return the box of the tiles whose bound reaches the cut.

    None is more than `radius` leaves away.
    """
    own_x, own_y = tl.min(x) // 4, tl.min(y) // 4
    left, top = tl.zeros_like(x) + FAR, tl.zeros_like(x) + FAR
    right, bottom = -left, -top
    k = tl.arange(0, 16)[None, :]
    for first_y in range(tl.maximum(own_y - radius, 0), tl.minimum(own_y + radius + 1, down), 4):
        for first_x in range(
            tl.maximum(own_x - radius, 0), tl.minimum(own_x + radius + 1, across), 4
        ):
            bounds = _leaf_bounds(
                leaves,
                across,
                down,
                first_x + k % 4,
                first_y + k // 4,
                level,
                floor_x,
                floor_y,
                form,
                x,
                y,
            )
            needed = tl.max(tl.where(bounds > leaf_cut, 1, 0), 0, keep_dims=True)
            pending = tl.sum(needed << k)
            for lane in range(16):
                if pending >> lane & 1:
                    bounds, tile_x, tile_y = _tile_bounds(
                        leaves,
                        across,
                        down,
                        first_x + lane % 4,
                        first_y + lane // 4,
                        level,
                        floor_x,
                        floor_y,
                        form,
                        x,
                        y,
                    )
                    kept = bounds > tile_cut
                    left = tl.minimum(left, tl.min(tl.where(kept, tile_x, FAR), 1, keep_dims=True))
                    top = tl.minimum(top, tl.min(tl.where(kept, tile_y, FAR), 1, keep_dims=True))
                    right = tl.maximum(
                        right, tl.max(tl.where(kept, tile_x, -FAR), 1, keep_dims=True)
                    )
                    bottom = tl.maximum(
                        bottom, tl.max(tl.where(kept, tile_y, -FAR), 1, keep_dims=True)
                    )
    return left, top, right, bottom


@triton.jit
def _merge(reference, scaled, exponent, factor):
    """Add a term to a running log-sum-exp.

    One exponential serves, whichever of the two is larger.
    """
    ratio, rises = exp(-tl.abs(exponent - reference)), exponent > reference
    scaled = tl.where(rises, scaled * ratio + factor, factor * ratio + scaled)
    return tl.maximum(reference, exponent), scaled


@triton.jit
def _sum_box(
    leaves,
    across,
    down,
    form,
    cost,
    x,
    y,
    left,
    top,
    right,
    bottom,
    reference,
    scaled,
    FACTORED: tl.constexpr,
):
    ax, ay = tl.load(form + AXES), tl.load(form + AXES + 1)
    bx, by = tl.load(form + AXES + 2), tl.load(form + AXES + 3)
    column, row = lanes()
    if FACTORED:
        inside_u, inside_v = project(form, column - column.T, row - row.T)
        coupling = exp(-inside_u * inside_u - inside_v * inside_v)
    columns = tl.maximum(tl.max(right - left) + 1, 0)
    for step in range(columns * tl.maximum(tl.max(bottom - top) + 1, 0)):
        tile_x, tile_y = left + step % columns, top + step // columns
        present = (tile_x >= 0) & (tile_x <= right) & (tile_x < 4 * across)
        present &= (tile_y >= 0) & (tile_y <= bottom) & (tile_y < 4 * down)
        leaf = leaves + ((tile_y >> 2).to(tl.int64) * across + (tile_x >> 2)) * LEAF_SIZE
        cells = leaf + (tile_y & 3) * 64 + (tile_x & 3) * 16
        u, v = project(
            form, tl.where(present, 4 * (x - tile_x), 0), tl.where(present, 4 * (y - tile_y), 0)
        )
        if FACTORED:
            tilt = 2 * (u * ax + v * bx) * column + 2 * (u * ay + v * by) * row
            tilted = tl.load(cells + tl.arange(0, 16)[None, :], present, -INF) + tilt
            peak = tl.max(tilted, 1, keep_dims=True)
            inner = exp(tilted - tl.maximum(peak, lowest(peak)))
            if inner.dtype == tl.float32:
                factor = tl.dot(inner, coupling, input_precision="ieee")
            else:  # the layout of the float64 tensor cores would spill registers
                factor = tl.sum(inner[:, None, :] * coupling[None, :, :], 2)
            exponent = peak - (cost + u * u + v * v) - tilt
            reference, scaled = _merge(reference, scaled, exponent, factor)
        else:
            for q in range(16):
                dx, dy = column + 1.5 - q % 4, row + 1.5 - q // 4
                along, sideways = u + (ax * dx + ay * dy), v + (bx * dx + by * dy)
                term = (
                    tl.load(cells + q, present, -INF) - cost - along * along - sideways * sideways
                )
                reference, scaled = _merge(reference, scaled, term, 1)
    return reference, scaled


def log_sum(
    forms,
    peaks,  # [batch, parts]
    leaves,  # [batch, slices, leaves down, leaves across, LEAF_SIZE]
    log_masses,  # [batch, slices, tiles down, tiles across]
    pair_lists,  # the same, and list_words
    output,  # [batch, slices, height, width]
    first_program,
    slices,
    height,
    width,
    orientations,
    parts,
    steepest: tl.float32,
    flattest: tl.float32,
    cut: tl.float32,  # all terms this far under the sum add up to less than its rounding
    pruning_cut: tl.float32,
    loosest: tl.float32,
    has_masses,
    list_words,  # 0 for no lists
    searches,
    FACTORED: tl.constexpr,
):
    program = first_program.to(tl.int64) + tl.program_id(0)
    across, down = tl.cdiv(width, 16), tl.cdiv(height, 16)
    item_slice = program // across // down
    item, own = item_slice // slices, (item_slice % slices).to(tl.int32)
    tile = tl.arange(0, 16)[:, None]
    x = (program % across).to(tl.int32) * 4 + tile % 4
    y = (program // across % down).to(tl.int32) * 4 + tile // 4

    peak = peak_of(peaks + item * parts, parts, 32)
    zero = tl.zeros((16, 1), peak.dtype)
    scaled = tl.zeros((16, 16), peak.dtype)
    reference, known = scaled + lowest(peak), scaled - INF  # known: a lower bound on the answer
    # Every cell reaches every other, so one NaN or +inf decides the whole field.
    finite = tl.abs(peak) < INF
    KEEPS: tl.constexpr = peak.dtype == tl.float32  # float64 has no registers to spare
    reuses = False
    if KEEPS:
        place, inside = place_of(item_slice, height, width, x, y)
        wanted = pruned_share(log_masses, has_masses, place, inside, pruning_cut, loosest) < INF
        filled = all_are_filled(pair_lists + place * list_words, wanted & (list_words != 0))
        reuses = filled & (list_words != 0) & (searches == 0)
    # Step -1 only looks for a floor, in the nearest slice with mass. Each later one sums a slice.
    step, tried = tl.where(reuses, 0, -1), 0
    while finite & (step < orientations):
        nearest = tl.where(step < 0, tried, step)
        turn = tl.where(nearest % 2 == 1, (nearest + 1) // 2, orientations - nearest // 2)
        source = (own + turn) % orientations
        form = forms + (own + source) % orientations * COLUMNS
        cost = tl.load(forms + turn % orientations * COLUMNS + TURN_COST)
        own_leaves = leaves + (item * slices + source % slices) * down * across * LEAF_SIZE
        # Found anew each time, since float64 has no registers to keep them in.
        place, inside = place_of(item_slice, height, width, x, y)
        share = pruned_share(log_masses, has_masses, place, inside, pruning_cut, loosest)
        lists = pair_lists + place * list_words
        if step < 0:
            left, top, right, bottom = _likely_box(own_leaves, across, down, form, x, y, zero)
        elif KEEPS and reuses:
            left, top, right, bottom = load_box(lists, step, share < INF)
        else:
            # A bound is on the mean of a node's terms, and the pruning is by their sum.
            leaf_cut, tile_cut = (
                tl.maximum(share - 2 * LOG_16, cut),
                tl.maximum(share - LOG_16, cut),
            )
            room = tl.maximum(peak - tl.min(known) - cost - tl.min(leaf_cut), 0).to(tl.float32)
            leaves_away = tl.sqrt(room) / (16 * flattest) + 1
            radius = tl.where(leaves_away < across + down, leaves_away, across + down).to(tl.int32)
            level, floor_x, floor_y = fit_floor(known, steepest)
            left, top, right, bottom = _needed_box(
                own_leaves,
                across,
                down,
                form,
                x,
                y,
                level,
                floor_x,
                floor_y,
                leaf_cut + cost,
                tile_cut + cost,
                radius,
            )
            if KEEPS:
                noted = (share < INF) & (list_words != 0)
                store_box(lists, step, noted, left, top, right, bottom)
        reference, scaled = _sum_box(
            own_leaves,
            across,
            down,
            form,
            cost,
            x,
            y,
            left,
            top,
            right,
            bottom,
            reference,
            scaled,
            FACTORED,
        )
        known = tl.maximum(known, reference + tl.log(scaled))
        if step < 0:
            tried += 1
            step += ((tl.max(known) > -INF) | (tried == orientations)).to(tl.int32)
            reference, scaled = tl.zeros_like(scaled) + lowest(peak), tl.zeros_like(scaled)
        else:
            step += 1

    cell = tl.arange(0, 16)[None, :]
    row, column = 4 * y + cell // 4, 4 * x + cell % 4
    answer = tl.where(finite, reference + tl.log(scaled), peak)
    tl.store(
        output + (item_slice * height + row) * width + column,
        answer,
        (row < height) & (column < width),
    )
