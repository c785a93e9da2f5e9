// Turns a kernel into the lists of taps that the stencil walks.
#pragma once

#include <vector>

#include "common/half_angle.hpp"
#include "cpu/jobs.hpp"

namespace se2cuda::cpu {

constexpr int64_t kBandCells = 1280;  // one input band and its taps stay in the L1 cache

// cells: about how long a flat band should be.
Bands cut_into_bands(const se2cuda_grid& grid, Radius radius, int64_t cells, int most_copies);

template <class T>
struct StencilPlan {
  Bands bands;
  bool paired;  // whether each tap stands for d and -d
  std::vector<int64_t> first_group{0}, offsets;
  std::vector<TapGroup> groups;
  std::vector<T> weights;
};

template <class T>
StencilPlan<T> plan_gibbs(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth,
                          int group_size);

template <class T>
StencilPlan<T> plan_bank(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* weights,
                         int group_size);

}  // namespace se2cuda::cpu
