// One operation of a chain, as the device sees it.
//
// It sweeps an outer and an inner axis of one problem. Those are the members and the cells, but the
// other way round in a sum over the members, so that only the inner axis is ever reduced.
#pragma once

#include "common/operations.hpp"
#include "cuda/device.cuh"

namespace se2cuda::cuda {

template <class T>
struct Strided {
  T* data;  // null for a constant
  int64_t problem_stride, outer_stride, inner_stride;
  T constant;

  SE2_DEVICE T* at(int64_t problem, int64_t outer) const {
    return data + problem * problem_stride + outer * outer_stride;
  }
};

struct Axis {
  int64_t size;
  int span;  // of one block
  // A thread starts at threadIdx.x >> shift, modulo the lanes, which are a power of two.
  int shift, lanes;

  SE2_DEVICE int lane() const { return threadIdx.x >> shift & (lanes - 1); }
  SE2_DEVICE int count(int part) const {
    return int(smaller<int64_t>(size - int64_t(part) * span, span));
  }
};

// Of a block.
struct Share {
  int64_t problem;
  int outer_part, inner_part;
};

enum class Action { kStore, kSum, kHighest, kRestrict, kProlong };

struct TransferShape {
  Slab output, input;
  bool pools, extrapolates, adds;
};

template <class T>
struct Link {
  Action action;
  Formula formula;
  Axis outer, inner;
  Strided<T> output;  // if it is reduced, its inner axis is that of the blocks
  Strided<T> inputs[kMostArguments];
  TransferShape transfer;

  SE2_ANYWHERE int threads() const { return larger(outer.lanes * inner.lanes, 32); }
  SE2_ANYWHERE bool reduces() const { return action == Action::kSum || action == Action::kHighest; }
};

}  // namespace se2cuda::cuda
