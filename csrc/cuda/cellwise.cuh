// `Cellwise`, as a link of a chain. The choice of a formula is the same for a whole block, and is
// made once for several cells. All sums have a fixed order.
#pragma once

#include "cuda/formulas.cuh"
#include "cuda/link.cuh"

namespace se2cuda::cuda {

template <class T>
constexpr int kAtOnce = 16 / sizeof(T);  // evaluations of a thread, whose loads overlap

template <class T>
SE2_DEVICE void evaluate(Formula formula, const T (&arguments)[kMostArguments][kAtOnce<T>],
                         T (&values)[kAtOnce<T>]) {
  switch (formula) {
#define SE2_ARGUMENT(k) arguments[k][j]
#define SE2_CASE(name, arity)                                          \
  case Formula::name:                                                  \
    _Pragma("unroll") for (int j = 0; j < kAtOnce<T>; ++j) values[j] = \
        formulas::name<T>(SE2_ARGUMENTS_##arity(SE2_ARGUMENT));        \
    break;
    SE2_FORMULAS(SE2_CASE)
#undef SE2_CASE
#undef SE2_ARGUMENT
  }
}

template <class T>
SE2_DEVICE T joined(const Link<T>& link, T a, T b) {
  return link.action == Action::kHighest ? fmax(a, b) : a + b;
}

// Takes this thread's part of the inner axis, and stores or else returns what it finds there.
template <class T>
SE2_DEVICE T sweep(const Link<T>& link, Share share, int64_t outer, T total) {
  const int lanes = link.inner.lanes, lane = link.inner.lane();
  const int64_t first = int64_t(share.inner_part) * link.inner.span + lane;
  const T* places[kMostArguments];
  T arguments[kMostArguments][kAtOnce<T>], values[kAtOnce<T>] = {};
#pragma unroll
  for (int k = 0; k < kMostArguments; ++k) {
    const Strided<T>& input = link.inputs[k];
    T fixed = input.constant;
    places[k] = nullptr;
    if (input.data) {
      places[k] = input.at(share.problem, outer) + first * input.inner_stride;
      if (!input.inner_stride) fixed = *places[k];
    }
#pragma unroll
    for (T& argument : arguments[k]) argument = fixed;
  }
  T* output = link.output.at(share.problem, outer) + first;

#pragma unroll 1
  for (int left = link.inner.count(share.inner_part) - lane; left > 0; left -= kAtOnce<T> * lanes) {
#pragma unroll
    for (int k = 0; k < kMostArguments; ++k) {
      if (!link.inputs[k].inner_stride) continue;
      const int64_t step = link.inputs[k].inner_stride * lanes;
#pragma unroll
      for (int j = 0; j < kAtOnce<T>; ++j, places[k] += step)
        if (j * lanes < left) arguments[k][j] = *places[k];
    }
    evaluate(link.formula, arguments, values);
    if (link.reduces()) {
#pragma unroll
      for (int j = 0; j < kAtOnce<T>; ++j)
        if (j * lanes < left) total = joined(link, total, values[j]);
    } else {
#pragma unroll
      for (int j = 0; j < kAtOnce<T>; ++j, output += lanes)
        if (j * lanes < left) *output = values[j];
    }
  }
  return total;
}

// All threads of the block call it. If the lanes of a sum lie in several warps, the outer axis must
// take only one round.
template <class T>
SE2_DEVICE void run_cellwise(const Link<T>& link, Share share, T* totals) {
  const unsigned inner_bits = link.reduces() ? (link.inner.lanes - 1) << link.inner.shift : 0;
  const int count = link.outer.count(share.outer_part), lane = link.outer.lane();
  const int64_t first = int64_t(share.outer_part) * link.outer.span + lane;
  const bool is_used = int(threadIdx.x) < link.outer.lanes * link.inner.lanes;
  const bool leads = is_used && link.reduces() && !(threadIdx.x & inner_bits);
  const auto store = [&](int64_t outer, T total) {
    link.output.at(share.problem, outer)[share.inner_part * link.output.inner_stride] = total;
  };

#pragma unroll 1
  for (int done = 0; done < count && int(threadIdx.x) < link.threads(); done += link.outer.lanes) {
    const bool is_inside = is_used && done + lane < count;
    T total = link.action == Action::kHighest ? -Number<T>::infinity : 0;
    if (is_inside) total = sweep(link, share, first + done, total);
    if (inner_bits % 32) {
#pragma unroll
      for (int distance = 16; distance; distance /= 2) {
        const T other = __shfl_xor_sync(kWholeWarp, total, distance);
        if (inner_bits & distance) total = joined(link, total, other);
      }
    }
    if (inner_bits >= 32) {
      totals[threadIdx.x] = total;
    } else if (leads && is_inside) {
      store(first + done, total);
    }
  }
  if (inner_bits < 32) return;
  __syncthreads();
  if (!leads || lane >= count) return;
  const unsigned step = larger(1 << link.inner.shift, 32);
  T total = totals[threadIdx.x];
#pragma unroll 4
  for (unsigned other = step; other <= inner_bits; other += step)
    total = joined(link, total, totals[threadIdx.x + other]);
  store(first, total);
}

}  // namespace se2cuda::cuda
