"""output[i](x) = log sum over all j and y of exp(input[j](y) - cost[i, j](y - x)), from a table.

A program owns an output tile. An input tile lies under c + s . q, the sum above l + t . p, and the
costs between the two above f + g . (q - p). So

    term - sum <= c - l - f + max (s - g) . q + max (g - t) . p.

The 16 tiles of a leaf are tested together. The likeliest leaf of all goes first, to raise l.
"""

import triton
import triton.language as tl

from se2cuda.backends.triton.bounds import LEAF_SIZE, TILE_PLANES, fit_floor
from se2cuda.backends.triton.forms import INF, exp, lowest, peak_of


@triton.jit
def _open_leaf(index, leaves, costs, floors, slices, period, height, width, own, x, y):
    """Return a leaf's data, its tiles' floors, and the costs from tile (x, y) to its first cell."""
    across, down = tl.cdiv(width, 16), tl.cdiv(height, 16)
    rows, columns = 8 * tl.cdiv(height, 4) - 1, 8 * tl.cdiv(width, 4) - 1
    source, leaf_y, leaf_x = index // (down * across), index // across % down, index % across
    steps = (own + slices - source) % slices
    forward = 2 * steps <= slices
    plane = tl.where(forward, steps, slices - steps).to(tl.int64) * period
    plane += tl.where(forward, source, own) % period
    k = tl.arange(0, 16)[None, :]
    dy, dx = 4 * leaf_y - y, 4 * leaf_x - x
    row = 3 * plane * (8 * down - 1) + 4 * down - 1 + dy + k // 4
    floors += row * (8 * across - 1) + 4 * across - 1 + dx + k % 4
    costs += (plane * rows + rows // 2 + 4 * dy) * columns + columns // 2 + 4 * dx
    return leaves + tl.cast(index, tl.int64) * LEAF_SIZE, floors, costs


def table_sum(
    costs,  # [turns, period, rows, columns]
    floors,  # [turns, period, 3, 8 * leaves down - 1, 8 * leaves across - 1]
    peaks,  # [batch, parts]
    leaves,  # [batch, slices, leaves down, leaves across, LEAF_SIZE]
    output,  # [batch, slices, height, width]
    first_program,
    slices,
    height,
    width,
    period,
    parts,
    steepest: tl.float32,
    cut: tl.float32,  # all terms this far under the sum add up to less than its rounding
):
    program = first_program.to(tl.int64) + tl.program_id(0)
    tiles_x, tiles_y = tl.cdiv(width, 4), tl.cdiv(height, 4)
    across, down = tl.cdiv(width, 16), tl.cdiv(height, 16)
    item_slice = program // tiles_x // tiles_y
    item, own = item_slice // slices, (item_slice % slices).to(tl.int32)
    x, y = (program % tiles_x).to(tl.int32), (program // tiles_x % tiles_y).to(tl.int32)
    count, columns = slices * down * across, 8 * tiles_x - 1
    leaves += item * count * LEAF_SIZE
    floor_area = (8 * down - 1) * (8 * across - 1)
    p, q = tl.arange(0, 16)[None, :], tl.arange(0, 16)[:, None]

    peak = peak_of(peaks + item * parts, parts, 32)
    record, seed = lowest(peak), 0
    for index in range(count):
        leaf, under, _ = _open_leaf(
            index, leaves, costs, floors, slices, period, height, width, own, x, y
        )
        score = tl.max(tl.load(leaf + TILE_PLANES + p) - tl.load(under))
        seed, record = tl.where(score > record, index, seed), tl.maximum(score, record)

    scaled = tl.zeros((1, 16), peak.dtype)
    reference = scaled + lowest(peak)
    level, floor_x, floor_y = fit_floor(reference, steepest)
    # Every cell reaches every other, so one NaN or +inf decides the whole field.
    finite = tl.abs(peak) < INF
    for step in range(tl.where(finite, count, 0)):
        leaf, under, near = _open_leaf(
            (seed + step) % count, leaves, costs, floors, slices, period, height, width, own, x, y
        )
        top = tl.load(leaf + TILE_PLANES + p)
        slope_x, slope_y = tl.load(under + floor_area), tl.load(under + 2 * floor_area)
        tilt = tl.abs(tl.load(leaf + TILE_PLANES + 16 + p) - slope_x) + tl.abs(slope_x - floor_x)
        tilt += tl.abs(tl.load(leaf + TILE_PLANES + 32 + p) - slope_y) + tl.abs(slope_y - floor_y)
        wanted = (top > -INF) & ~(top - level - tl.load(under) + 1.5 * tilt < cut)
        bits = tl.sum(wanted.to(tl.int32) << p)
        if bits != 0:
            for tile in range(16):
                if (bits >> tile) & 1:
                    dy, dx = tile // 4 * 4 + q // 4 - p // 4, tile % 4 * 4 + q % 4 - p % 4
                    terms = tl.load(leaf + 16 * tile + q) - tl.load(near + dy * columns + dx)
                    highest = tl.maximum(reference, tl.max(terms, 0, keep_dims=True))
                    added = tl.sum(exp(terms - highest), 0, keep_dims=True)
                    scaled, reference = scaled * exp(reference - highest) + added, highest
            level, floor_x, floor_y = fit_floor(reference + tl.log(scaled), steepest)

    row, column = 4 * y + p // 4, 4 * x + p % 4
    answer = tl.where(finite, reference + tl.log(scaled), peak)
    inside = (row < height) & (column < width)
    tl.store(output + (item_slice * height + row) * width + column, answer, inside)
