// Adds input tiles to the log-sum-exp of one output tile, a pair of tiles to a lane. With D the
// offset between their centres, p and q positions inside them, and g the gradient of Q at D,
//
//   f(q) - Q(D + p - q) = [f(q) + g . q] + [-Q(D) - g . p] - Q(p - q).
//
// The last term takes only 25 values, which stay in registers, so 256 terms cost 32 exponentials
// and 256 multiply-adds. For a kernel so narrow that those underflow, each term gets its own
// exponential.
#pragma once

#include "cuda/tree.cuh"

namespace se2cuda::cuda {

// Each lane's sum for each output cell is exp(reference) * scaled, with a running maximum.
template <class T>
struct TileSum {
  struct alignas(2 * sizeof(T)) Partial {
    T reference, scaled;
  } partial[16][33];  // padded, so that it can be read along either axis

  SE2_DEVICE void clear(int lane) {
    __syncwarp();
    for (int p = 0; p < 16; ++p) partial[p][lane] = {-Number<T>::huge, 0};
  }

  // The log of the whole sum of cell lane % 16.
  SE2_DEVICE T value(int lane) const {
    __syncwarp();
    const Partial* half = &partial[lane % 16][lane / 16 * 16];
    T reference = -Number<T>::huge, scaled = 0;
#pragma unroll
    for (int k = 0; k < 16; ++k) reference = fmax(reference, half[k].reference);
    reference = fmax(reference, __shfl_xor_sync(kWholeWarp, reference, 16));
#pragma unroll(sizeof(T) == 4 ? 16 : 2)
    for (int k = 0; k < 16; ++k) scaled += half[k].scaled * fast_exp(half[k].reference - reference);
    __syncwarp();
    return reference + log(scaled + __shfl_xor_sync(kWholeWarp, scaled, 16));
  }

  // Returns about the largest term that the middle of the output tile gets.
  template <bool factored>
  SE2_DEVICE T add(int lane, const Tile<T>& source, const Form<T>& form, T cost, T x, T y) {
    const auto [u, v] = project(form, x, y);
    return factored ? add_factored(lane, source, form, cost, u, v)
                    : add_direct(lane, source, form, cost, u, v);
  }

 private:
  // One exponential serves, whichever of the two is larger.
  SE2_DEVICE void merge(int lane, int p, T exponent, T factor) {
    const Partial old = partial[p][lane];
    const T ratio = fast_exp(-fabs(exponent - old.reference));
    const bool rises = exponent > old.reference;
    partial[p][lane] = {fmax(exponent, old.reference),
                        (rises ? old.scaled : factor) * ratio + (rises ? factor : old.scaled)};
  }

  SE2_DEVICE T add_factored(int lane, Tile<T> inner, const Form<T>& form, T cost, T u, T v) {
    const Quad<T> axes = quad_at(form.axes);
    const T g_x = 2 * (u * axes.at[0] + v * axes.at[2]),
            g_y = 2 * (u * axes.at[1] + v * axes.at[3]);
    T top = -Number<T>::huge;
#pragma unroll
    for (int q = 0; q < 16; ++q) {
      inner.value[q] += g_x * column_of<T>(q) + g_y * row_of<T>(q);
      top = fmax(top, inner.value[q]);
    }
#pragma unroll
    for (int q = 0; q < 16; ++q) inner.value[q] = fast_exp(inner.value[q] - top);

    T held[28];
#pragma unroll
    for (int k = 0; k < 28; k += 4) {
      const Quad<T> quad = quad_at(form.coupling + k);
#pragma unroll
      for (int j = 0; j < 4; ++j) held[k + j] = quad.at[j];
    }
    const T* coupling = sizeof(T) == 4 ? held : form.coupling;
    const T score = top - (cost + u * u + v * v);
    // In float64 the registers hold only one row's couplings at a time.
#pragma unroll(sizeof(T) == 4 ? 4 : 1)
    for (int row = 0; row < 4; ++row) {
      T factors[4] = {};
#pragma unroll
      for (int k = 0; k < 64; ++k) {
        const int column = k % 4, q = k / 4, offset = 7 * (row - q / 4) + (column - q % 4);
        factors[column] += coupling[offset < 0 ? -offset : offset] * inner.value[q];
      }
      const T of_row = score - g_y * (T(row) - T(1.5));
#pragma unroll
      for (int column = 0; column < 4; ++column)
        merge(lane, 4 * row + column, of_row - g_x * column_of<T>(column), factors[column]);
    }
    return score;
  }

  SE2_DEVICE T add_direct(int lane, Tile<T> source, const Form<T>& form, T cost, T u, T v) {
    const T ax = form.axes[0], ay = form.axes[1], bx = form.axes[2], by = form.axes[3];
    T score = -Number<T>::infinity;
#pragma unroll 1
    for (int p = 0; p < 16; ++p) {
      T terms[16], top = -Number<T>::infinity, factor = 0;
#pragma unroll
      for (int q = 0; q < 16; ++q) {
        const T dx = T(p % 4) - T(q % 4), dy = T(p / 4) - T(q / 4);
        const T along = (u + ay * dy) + ax * dx, across = (v + by * dy) + bx * dx;
        terms[q] = source.value[q] - along * along - across * across;
        top = fmax(top, terms[q]);
      }
      if (top == -Number<T>::infinity) continue;
#pragma unroll
      for (int q = 0; q < 16; ++q) factor += fast_exp(terms[q] - top);
      merge(lane, p, top - cost, factor);
      if (p == 5) score = top - cost;
    }
    return score;
  }
};

}  // namespace se2cuda::cuda
