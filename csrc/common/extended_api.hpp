// What the solvers need beyond the C interface. Only the bindings see it, so it may change.
#pragma once

#include <cmath>
#include <utility>

#include "se2cuda.h"

namespace se2cuda {

// Lets the whole kernel leave out what hardly moves the mass. For each tile of 4 x 4 cells, a part
// of the input may be dropped if it gives under exp(min(cut - log_mass, loosest)) of the tile's
// sums. A tile with log_mass = -inf is not wanted, and may get -inf. With cut = -inf all others are
// right to rounding.
//
// A pruned search may note in a tile's list which input tiles it took. Unless a call `searches`, a
// tile with a list may sum just those. Lists start as zeros, and serve one grid and one device.
struct Pruning {
  double cut, loosest;
  const void* log_masses;  // [batch, slices, tiles down, tiles across], or NULL for zeros
  int32_t* pair_lists;     // pair_list_words, at least 4, for each of those tiles; or NULL
  int64_t pair_list_words;
  bool searches;
};

constexpr Pruning kUnpruned{-INFINITY, 0, nullptr, nullptr, 0, true};

struct Smoothing {
  se2cuda_gibbs kernel;
  double depth;
  bool in_logs;
  const void* tables;  // what `write_tables` made for this grid, kernel and depth; or NULL
  Pruning pruning = kUnpruned;
};

// `apply` or `log_apply`.
se2cuda_status smooth(const se2cuda_grid*, const Smoothing*, const void* input, void* output,
                      const se2cuda_cpu_context*);
se2cuda_status smooth(const se2cuda_grid*, const Smoothing*, const void* input, void* output,
                      const se2cuda_cuda_context*);

// Into the workspace, which the caller then keeps.
se2cuda_status write_tables(const se2cuda_grid*, const Smoothing*, const se2cuda_cuda_context*);

// Of CUDA, as 1000 major + 10 minor: that of this build, and the newest that the driver runs, or 0.
std::pair<int, int> cuda_versions();

}  // namespace se2cuda
