"""Planes above the input and below the output, and the bound that they give.

A tile is 4 x 4 cells, and a leaf 4 x 4 tiles. A node of either kind lies under c + s . q, and the
sum of an output tile above l + t . p. Q is convex, so for any z, with g its gradient there,
-Q(w) <= Q(z) - g . w. At w = D + p - q that gives

    term - sum <= c - l - cost + Q(z) - g . D + max (s + g) . q + max -(t + g) . p.

z is taken where the terms would peak if both planes had their mean slope; then it is tight.

The node's terms fall off from that bound as a geometric series along each axis. The log of such a
series is convex in its slope, so it lies under a chord, which gives a bound on their mean.
"""

import triton
import triton.language as tl

from se2cuda.backends.triton.forms import AXES, BEST, INF, clamp, lowest

# What is stored of a leaf: the cells of its 16 tiles, their planes, and its own plane.
TILE_PLANES, LEAF_PLANE, LEAF_SIZE = map(tl.constexpr, (256, 304, 320))


@triton.jit
def lanes():
    """Return the position of each of 4 x 4 lanes from their centre, along the last axis."""
    k = tl.arange(0, 16)[None, :]
    return k % 4 - 1.5, k // 4 - 1.5


@triton.jit
def _total(x):
    return tl.sum(x, 1, keep_dims=True)


@triton.jit
def _margin(slope_x, slope_y):
    """Return a margin for the rounding of a node's bound, for each pixel of its side."""
    return (tl.abs(slope_x) + tl.abs(slope_y)) * (2e-6 if slope_x.dtype == tl.float32 else 4e-15)


@triton.jit
def _slopes(xx, xy, yy, xv, yv, guess_x, guess_y, steepest):
    """Return the least-squares slopes. Points in a line leave one open, which is the guess's."""
    xx, yy, xv, yv = xx + 0.01, yy + 0.01, xv + 0.01 * guess_x, yv + 0.01 * guess_y
    scale = 1 / (xx * yy - xy * xy)
    slope_x = clamp((yy * xv - xy * yv) * scale, -steepest, steepest)
    return slope_x, clamp((xx * yv - xy * xv) * scale, -steepest, steepest)


@triton.jit
def _pooled(x):
    return tl.sum(x, 0, keep_dims=True)


@triton.jit
def _fit_plane(top, child_x, child_y, side: tl.constexpr, steepest):
    """Fit a plane above each row of 16 children.

    Any slope gives a true bound, and least squares make it tight. A tile takes its guess from all
    tiles of its leaf, and a leaf from the slopes of its tiles.
    """
    column, row = lanes()
    value = top - tl.maximum(tl.max(top, 1, keep_dims=True), lowest(top))
    used = value > -8 * side * steepest
    value, count = tl.where(used, value, 0), tl.maximum(_total(used.to(top.dtype)), 1)
    x = tl.where(used, column - _total(tl.where(used, column, 0)) / count, 0) * side
    y = tl.where(used, row - _total(tl.where(used, row, 0)) / count, 0) * side
    xx, xy, yy = _total(x * x), _total(x * y), _total(y * y)
    xv, yv = _total(x * value), _total(y * value)
    if side == 1:
        guess_x, guess_y = _slopes(
            _pooled(xx), _pooled(xy), _pooled(yy), _pooled(xv), _pooled(yv), 0, 0, steepest
        )
    else:
        guess_x = _total(tl.where(used, child_x, 0)) / count
        guess_y = _total(tl.where(used, child_y, 0)) / count
    slope_x, slope_y = _slopes(xx, xy, yy, xv, yv, guess_x, guess_y, steepest)
    corner = (side - 1) / 2 * (tl.abs(child_x - slope_x) + tl.abs(child_y - slope_y))
    height = tl.max(top + corner - side * (slope_x * column + slope_y * row), 1, keep_dims=True)
    return height + side * _margin(slope_x, slope_y), slope_x, slope_y


def build_leaves(
    field,  # [batch * slices, height, width]
    leaves,  # [batch * slices, leaves down, leaves across, LEAF_SIZE]
    first_program,
    height,
    width,
    steepest: tl.float32,
):
    program = first_program.to(tl.int64) + tl.program_id(0)
    across, down = tl.cdiv(width, 16), tl.cdiv(height, 16)
    tile, cell = tl.arange(0, 16)[:, None], tl.arange(0, 16)[None, :]
    x = program % across * 16 + tile % 4 * 4 + cell % 4
    y = program // across % down * 16 + tile // 4 * 4 + cell // 4
    place = (program // across // down * height + y) * width + x
    values = tl.load(field + place, (y < height) & (x < width), -INF)
    leaf = leaves + program * LEAF_SIZE
    tl.store(leaf + tile * 16 + cell, values)

    top, slope_x, slope_y = _fit_plane(values, 0, 0, 1, steepest)
    tl.store(leaf + TILE_PLANES + tile, top)
    tl.store(leaf + TILE_PLANES + 16 + tile, slope_x)
    tl.store(leaf + TILE_PLANES + 32 + tile, slope_y)
    top, slope_x, slope_y = _fit_plane(top.T, slope_x.T, slope_y.T, 4, steepest)
    own = leaf + LEAF_PLANE + tl.zeros((1, 1), tl.int32)
    tl.store(own, top)
    tl.store(own + 1, slope_x)
    tl.store(own + 2, slope_y)


@triton.jit
def fit_floor(values, steepest):
    """Return a plane under each row of 16 values."""
    column, row = lanes()
    values = tl.maximum(values, lowest(values))
    relative = tl.maximum(values - tl.max(values, 1, keep_dims=True), -8 * steepest)
    slope_x = clamp(_total(relative * column) / 20, -steepest, steepest)
    slope_y = clamp(_total(relative * row) / 20, -steepest, steepest)
    height = tl.min(values - slope_x * column - slope_y * row, 1, keep_dims=True)
    return height - _margin(slope_x, slope_y), slope_x, slope_y


@triton.jit
def excess(
    planes, stride: tl.constexpr, present, level, floor_x, floor_y, form, x, y, side: tl.constexpr
):
    """Return the bound at the offset (x, y), less the cost of turning.

    It is -inf for an empty node, and +inf on overflow.
    """
    top = tl.load(planes, present, -INF)
    slope_x = tl.load(planes + stride, present, 0)
    slope_y = tl.load(planes + 2 * stride, present, 0)
    reach: tl.constexpr = (side - 1) / 2 + 1.5
    mean_x = slope_x + 1.5 / reach * (floor_x - slope_x)
    mean_y = slope_y + 1.5 / reach * (floor_y - slope_y)
    # In two dimensions, three clamped steps minimise a quadratic over a box exactly.
    best = form + BEST
    z_x = clamp(mean_x * tl.load(best) + mean_y * tl.load(best + 1), x - reach, x + reach)
    z_y = clamp(mean_y * tl.load(best + 2) + z_x * tl.load(best + 3), y - reach, y + reach)
    z_x = clamp(mean_x * tl.load(best + 4) + z_y * tl.load(best + 5), x - reach, x + reach)

    ax, ay = tl.load(form + AXES), tl.load(form + AXES + 1)
    bx, by = tl.load(form + AXES + 2), tl.load(form + AXES + 3)
    u, v = z_x * ax + z_y * ay, z_x * bx + z_y * by
    g_x, g_y = 2 * (u * ax + v * bx), 2 * (u * ay + v * by)
    bound = top - level + g_x * (z_x / 2 - x) + g_y * (z_y / 2 - y)
    fall_x, fall_y = tl.abs(g_x + slope_x), tl.abs(g_y + slope_y)
    chord: tl.constexpr = 0.927 if side == 4 else 2.313  # log(side) + log(1 - 1 / e)
    bound += (side - 1) / 2 * (fall_x + fall_y)
    bound -= chord * (tl.minimum(fall_x, 1) + tl.minimum(fall_y, 1))
    bound += 1.5 * (tl.abs(g_x + floor_x) + tl.abs(g_y + floor_y))
    return tl.where(top == -INF, top, tl.where(bound == bound, tl.maximum(bound, lowest(top)), INF))
