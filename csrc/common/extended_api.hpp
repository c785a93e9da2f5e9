// What the solvers need beyond the C interface. Only the bindings see it, so it may change.
#pragma once

#include <cmath>
#include <utility>
#include <variant>

#include "common/operations.hpp"

namespace se2cuda {

// Lets the whole kernel leave out what hardly moves the mass. For each tile of 4 x 4 cells, a part
// of the input may be dropped if it gives under exp(min(cut - log_mass, loosest)) of the tile's
// sums. A tile with log_mass = -inf is not wanted, and may get -inf. With cut = -inf all others are
// right to rounding.
//
// A pruned search may note in a tile's list which input tiles it took. Unless a call `searches`, a
// tile with a list may sum just those. Lists start as zeros, and serve one grid and one device.
//
// A rough stencil may be off by 2^-15 of each sum. The output of a field that rests may be left
// unwritten.
struct Pruning {
  double cut, loosest;
  const void* log_masses;  // [batch, slices, tiles down, tiles across], or NULL for zeros
  int32_t* pair_lists;     // pair_list_words, at least 4, for each of those tiles; or NULL
  int64_t pair_list_words;
  bool searches, rough = false;
  const void* resting = nullptr;  // not 0 for each equal run of fields that rests; or NULL
  int64_t resting_flags = 0;
};

template <class T>
struct Resting {
  const T* flags = nullptr;
  int64_t fields_of_a_flag = 1;

  Resting() = default;
  Resting(const Pruning& pruning, int64_t batch)
      : flags(static_cast<const T*>(pruning.resting)),
        fields_of_a_flag(batch / larger<int64_t>(pruning.resting_flags, 1)) {}

  SE2_ANYWHERE bool covers(int64_t field) const { return flags && flags[field / fields_of_a_flag]; }
};

// The step after a convolution, which CUDA may be able to make in the same launch.
struct Sequel {
  const Cellwise& step;
  bool is_made = false;
};

constexpr Pruning kUnpruned{-INFINITY, 0, nullptr, nullptr, 0, true};

struct Smoothing {
  se2cuda_gibbs kernel;
  double depth;
  bool in_logs;
  const void* tables;  // what `write_tables` made for this grid, kernel and depth; or NULL
  Pruning pruning = kUnpruned;
  Sequel* sequel = nullptr;
};

// `apply` or `log_apply`.
se2cuda_status smooth(const se2cuda_grid*, const Smoothing*, const void* input, void* output,
                      const se2cuda_cpu_context*);
se2cuda_status smooth(const se2cuda_grid*, const Smoothing*, const void* input, void* output,
                      const se2cuda_cuda_context*);

// Into the workspace, which the caller then keeps.
se2cuda_status write_tables(const se2cuda_grid*, const Smoothing*, const se2cuda_cuda_context*);

using Chainable = std::variant<Cellwise, Restriction, Prolongation>;

inline int64_t element_size(const Chainable& any) {
  return std::visit([](const auto& step) { return step.output.element_size; }, any);
}

// Runs some steps of one type in turn, in as few launches as it can.
se2cuda_status run_chained(const Chainable* const* steps, size_t count,
                           const se2cuda_cuda_context*);

// Of CUDA, as 1000 major + 10 minor: that of this build, and the newest that the driver runs, or 0.
std::pair<int, int> cuda_versions();

}  // namespace se2cuda
