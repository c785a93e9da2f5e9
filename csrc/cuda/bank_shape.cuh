// A bank on a grid, as the kernels that work tile by tile see it.
#pragma once

#include "common/half_angle.hpp"
#include "cuda/patch.cuh"

namespace se2cuda::cuda {

constexpr int kBankTileHeight = 16;

template <class T>
struct BankShape {
  se2cuda_bank bank;
  Slab slab;
  Window<T> window;
  int slices;

  BankShape(const se2cuda_grid& grid, const se2cuda_bank& given)
      : bank(given),
        slab{int(grid.height), int(grid.width)},
        window{int(bank_radius(grid, given).x), int(bank_radius(grid, given).y)},
        slices(int(grid.slices)) {}

  SE2_ANYWHERE int64_t area() const { return int64_t(slab.height) * slab.width; }
  SE2_ANYWHERE int64_t taps() const { return bank.turns * bank.height * bank.width; }
  SE2_ANYWHERE int64_t size() const { return bank.channels * slices * taps(); }
  SE2_ANYWHERE int tiles_x() const { return ceil_div(slab.width, kTileWidth); }
  SE2_ANYWHERE int tiles_y() const { return ceil_div(slab.height, kBankTileHeight); }
};

}  // namespace se2cuda::cuda
