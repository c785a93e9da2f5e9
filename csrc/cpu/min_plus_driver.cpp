// The min-plus convolution and its gradients. Those follow one winner for each cell, which is a
// scatter that no instruction set speeds up, so they are written here.
#include "common/drivers.hpp"
#include "cpu/bank_sums.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/stencil_plan.hpp"

namespace se2cuda::cpu {
namespace {

constexpr double kScatterWork = 32;    // a scattered sum, in the time of vector multiply-adds
constexpr int64_t kScatterHalos = 16;  // rows of a band for each of its halo, which is read twice

struct Offset {
  int32_t turn, dy, dx;
};

std::vector<Offset> offsets_of(const se2cuda_bank& bank) {
  std::vector<Offset> offsets;
  for (int32_t turn = 0; turn < bank.turns; ++turn)
    for (int32_t dy = -int32_t(bank.height / 2); dy <= bank.height / 2; ++dy)
      for (int32_t dx = -int32_t(bank.width / 2); dx <= bank.width / 2; ++dx)
        offsets.push_back({turn, dy, dx});
  return offsets;
}

double cells_of(const se2cuda_grid& grid) {
  return double(grid.batch) * grid.slices * grid.height * grid.width;
}

}  // namespace

template <class T>
void run_min_plus(const se2cuda_grid& grid, const se2cuda_bank& bank, bool dilate, const T* weights,
                  const T* input, T* output, int32_t* winners, const se2cuda_cpu_context& context) {
  const Bands bands = cut_into_bands(grid, bank_radius(grid, bank), kBandCells, 0);
  const MinPlusJob<T> job{grid, bank, bands, T(dilate ? -1 : 1), weights, input, output, winners};
  const int64_t taps = bank.turns * (2 * bands.radius_y + 1) * (2 * bands.radius_x + 1);
  Team team(context, grid.batch * bands.count, cells_of(grid) * (2.0 * taps + 16));
  const Scratch<T> scratch(2 * bands.span + grid.slices * (bands.buffer + 2), team.size());
  const Scratch<LiveTap<T>> live(taps, team.size());
  const auto min_plus = kernels<T>(context).min_plus;
  team.run(grid.batch * bands.count, [&](int64_t task, int member) {
    min_plus(job, task / bands.count, task % bands.count, scratch.of(member), live.of(member));
  });
}

// A task owns some rows of all slices, and reads the outputs that can have come from them.
template <class T>
void run_min_plus_input_gradient(const se2cuda_grid& grid, const se2cuda_bank& bank,
                                 const int32_t* winners, const T* cotangent, T* gradient,
                                 const se2cuda_cpu_context& context) {
  const Radius radius = bank_radius(grid, bank);
  const int64_t cells = larger(kBandCells, kScatterHalos * 2 * radius.y * (grid.width + radius.x));
  const Bands bands = cut_into_bands(grid, radius, cells, 0);
  const std::vector<Offset> offsets = offsets_of(bank);
  const int64_t slices = grid.slices, width = grid.width, area = grid.height * width;
  Team team(context, grid.batch * bands.count, cells_of(grid) * kScatterWork);
  const Scratch<T*> scratch(bank.turns, team.size());
  team.run(grid.batch * bands.count, [&](int64_t task, int member) {
    const int64_t start = task / bands.count * slices * area,
                  first = task % bands.count * bands.rows;
    const int64_t rows = smaller(bands.rows, grid.height - first);
    const auto own = [&](int64_t slice) { return gradient + start + slice * area + first * width; };
    for (int64_t slice = 0; slice < slices; ++slice) std::fill_n(own(slice), rows * width, T(0));
    T** sources = scratch.of(member);
    for (int64_t slice = 0; slice < slices; ++slice) {
      for (int64_t turn = 0; turn < bank.turns; ++turn)
        sources[turn] = own(wrap(slice + turn - bank.turns / 2, slices));
      const int64_t end = smaller(rows + radius.y, grid.height - first);
      for (int64_t y = -smaller(radius.y, first); y < end; ++y) {
        const int64_t row = start + slice * area + (first + y) * width;
        for (int64_t x = 0; x < width; ++x) {
          if (uint32_t(winners[row + x]) >= offsets.size()) continue;
          const auto [turn, dy, dx] = offsets[winners[row + x]];
          if (uint64_t(y + dy) < uint64_t(rows) && uint64_t(x + dx) < uint64_t(width))
            sources[turn][(y + dy) * width + x + dx] += cotangent[row + x];
        }
      }
    }
  });
}

template <class T>
void run_min_plus_bank_gradient(const se2cuda_grid& grid, const se2cuda_bank& bank,
                                const int32_t* winners, const T* cotangent, T* gradient,
                                const se2cuda_cpu_context& context) {
  const int64_t area = grid.height * grid.width, taps = bank.turns * bank.height * bank.width;
  const BankSums sums(grid, bank);
  Team team(context, sums.tasks(), cells_of(grid) * kScatterWork);
  sums.run(team, gradient, [&](int64_t item, int64_t slice, int, double* totals) {
    const int64_t start = (item * grid.slices + slice) * area;
    for (int64_t k = start; k < start + area; ++k)
      if (uint32_t(winners[k]) < taps) totals[winners[k]] += cotangent[k];
  });
}

SE2_INSTANTIATE(run_min_plus)
SE2_INSTANTIATE(run_min_plus_input_gradient)
SE2_INSTANTIATE(run_min_plus_bank_gradient)

}  // namespace se2cuda::cpu
