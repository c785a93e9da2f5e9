// Least-squares planes through the cells of tiles, or through the nodes of a block. Any slope gives
// a true bound; these are tight.
#pragma once

#include "cpu/simd/math.hpp"

namespace se2cuda::cpu::SE2_ISA {

// One lane for each cell of a tile, or each node of a block, row by row.
template <class T>
using Square = Pack<T, 16>;

// Lane positions, measured from the centre of the square.
template <class T>
SE2_INLINE Square<T> lane_x() {
  static constexpr T x[] = {-1.5, -.5, .5, 1.5, -1.5, -.5, .5, 1.5,
                            -1.5, -.5, .5, 1.5, -1.5, -.5, .5, 1.5};
  return Square<T>::load(x);
}

template <class T>
SE2_INLINE Square<T> lane_y() {
  static constexpr T y[] = {-1.5, -1.5, -1.5, -1.5, -.5, -.5, -.5, -.5,
                            .5,   .5,   .5,   .5,   1.5, 1.5, 1.5, 1.5};
  return Square<T>::load(y);
}

// Least squares along one axis of a full tile.
template <class T>
SE2_INLINE Square<T> slope_along(Square<T> axis, Square<T> values, T steepest) {
  return within((values * axis).sum() * T(0.05), Square<T>(steepest));
}

template <class T>
struct Slopes {
  Square<T> x, y;
};

// Weighted sums over points (x, y) with values v. Each lane is a fit of its own.
template <class T>
struct Moments {
  using S = Square<T>;

  S n = T(0), x = T(0), y = T(0), v = T(0), xx = T(0), xy = T(0), yy = T(0), xv = T(0), yv = T(0);

  // A value at or under the floor counts as empty.
  SE2_INLINE void add(S at_x, S at_y, S value, S floor) {
    const S weight = if_below(floor, value, S(1), S(0)), own = if_below(floor, value, value, S(0));
    n += weight, x += weight * at_x, y += weight * at_y, v += own;
    xx += weight * (at_x * at_x), xy += weight * (at_x * at_y), yy += weight * (at_y * at_y);
    xv += own * at_x, yv += own * at_y;
  }

  // The same points, each moved by (dx, dy) and raised by dv.
  SE2_INLINE Moments moved(S dx, S dy, S dv) const {
    const S new_x = x + n * dx, new_y = y + n * dy, new_v = v + n * dv;
    return {n,
            new_x,
            new_y,
            new_v,
            xx + dx * (x + new_x),
            xy + dx * y + dy * new_x,
            yy + dy * (y + new_y),
            xv + dx * v + dv * new_x,
            yv + dy * v + dv * new_y};
  }

  // One fit through the points of all lanes.
  SE2_INLINE Moments joined() const {
    return {n.sum(), x.sum(), y.sum(), v.sum(), xx.sum(), xy.sum(), yy.sum(), xv.sum(), yv.sum()};
  }

  // Points in a line leave one slope open, which is then the guess's. A potential can rise by a
  // hundred in a cell, so a flat guess would put the plane far above a cell at the tile's edge.
  SE2_INLINE Slopes<T> fit(Slopes<T> guess, T steepest) const {
    const S share = S(1) / max(n, S(1)), mean_x = x * share, mean_y = y * share, ridge = T(0.01);
    const S a = xx - mean_x * x + ridge, b = xy - mean_x * y, c = yy - mean_y * y + ridge;
    const S along_x = xv - mean_x * v + ridge * guess.x,
            along_y = yv - mean_y * v + ridge * guess.y;
    const S scale = S(1) / (a * c - b * b);
    return {within((c * along_x - b * along_y) * scale, S(steepest)),
            within((a * along_y - b * along_x) * scale, S(steepest))};
  }
};

// cells[q] has cell q of each tile of a block. A tile takes its guess from the whole block.
template <class T>
SE2_INLINE Slopes<T> fit_tiles(const Square<T> (&cells)[16], T steepest) {
  using S = Square<T>;
  S peaks = -Number<T>::huge;
  SE2_UNROLL
  for (int q = 0; q < 16; ++q) peaks = max(cells[q], peaks);
  Moments<T> tiles;
  SE2_UNROLL
  for (int q = 0; q < 16; ++q)
    tiles.add(T(q % 4 - 1.5), T(q / 4 - 1.5), cells[q] - peaks, -8 * steepest);
  Slopes<T> guess{T(0), T(0)};
  if (lanes_below(S(0), tiles.n) & lanes_below(tiles.n, S(16))) {
    const S rises = max(peaks - peaks.highest(), S(-32 * steepest));
    guess = tiles.moved(lane_x<T>() * 4, lane_y<T>() * 4, rises).joined().fit(guess, steepest);
  }
  return tiles.fit(guess, steepest);
}

// The slopes through the tops of a block's nodes, which are `step` apart. Their own are the guess.
template <class T>
SE2_INLINE Slopes<T> fit_nodes(Square<T> tops, Slopes<T> own, T step, T steepest) {
  using S = Square<T>;
  Moments<T> nodes;
  nodes.add(lane_x<T>() * step, lane_y<T>() * step, tops - max(tops.highest(), S(-Number<T>::huge)),
            -8 * step * steepest);
  const Moments<T> all = nodes.joined();
  const S share = nodes.n / max(all.n, S(1));
  return all.fit({(own.x * share).sum(), (own.y * share).sum()}, steepest);
}

}  // namespace se2cuda::cpu::SE2_ISA
