// Finds the parts of a se2cuda_table.
#pragma once

#include <cmath>

#include "common/integers.hpp"
#include "se2cuda.h"

namespace se2cuda {

// Both pointers are at the offset zero of the first plane.
template <class T>
struct Table {
  const T *costs, *floors;
  int64_t cost_pitch, cost_area, floor_pitch, floor_area;
  int slices, period;
  T cut;  // all terms this far under a sum add up to less than 64 of its roundings
};

template <class T>
static Table<T> open_table(const se2cuda_grid& grid, const se2cuda_table& given) {
  const auto offsets = [](int64_t count) { return 2 * round_up(count, 4) - 1; };
  const int64_t cost_pitch = offsets(grid.width), floor_pitch = offsets(ceil_div(grid.width, 4));
  const int64_t cost_area = cost_pitch * offsets(grid.height);
  const int64_t floor_area = floor_pitch * offsets(ceil_div(grid.height, 4));
  const double cells = double(grid.slices * grid.height * grid.width);
  return {static_cast<const T*>(given.costs) + cost_area / 2,
          static_cast<const T*>(given.floors) + floor_area / 2,
          cost_pitch,
          cost_area,
          floor_pitch,
          floor_area,
          int(grid.slices),
          int(given.period),
          T(std::log((sizeof(T) == 4 ? 0x1p-17 : 0x1p-46) / cells))};
}

template <class T>
SE2_ANYWHERE static int64_t plane_between(const Table<T>& table, int output, int source) {
  const int steps = output - source + (output < source ? table.slices : 0);
  return 2 * steps <= table.slices
             ? int64_t(steps) * table.period + source % table.period
             : int64_t(table.slices - steps) * table.period + output % table.period;
}

}  // namespace se2cuda
