// Holds one device's C interface against dense sums, on small odd shapes. Arrays have their exact
// size, so that a sanitizer sees any access past an end.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <random>
#include <vector>

#include "common/extended_api.hpp"
#include "se2cuda.h"

namespace checks {

using Values = std::vector<double>;

inline int passed = 0, failed = 0;
inline bool stop_at_first_failure = false;

inline void record(bool holds, const char* what, const se2cuda_grid& grid) {
  ++(holds ? passed : failed);
  if (holds) return;
  std::printf("FAILED %s on float%d %ld x %ld x %ld x %ld (%s)\n", what, grid.dtype ? 64 : 32,
              long(grid.batch), long(grid.slices), long(grid.height), long(grid.width),
              se2cuda_last_error());
  if (stop_at_first_failure) std::exit(1);
}

inline int summary() {
  std::printf("native: %d passed, %d failed\n", passed, failed);
  return failed || !passed;
}

constexpr auto smooth = [](auto... arguments) { return se2cuda::smooth(arguments...); };

// Device: the C functions, each without the context.
template <class T, class Device>
class Checker {
 public:
  Checker(Device device, int64_t batch, int64_t slices, int64_t height, int64_t width)
      : device_(device),
        grid_{sizeof(T) == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64, batch, slices, height, width},
        cells_(slices * height * width) {}

  void gibbs(const se2cuda_gibbs& kernel) {
    std::vector<T> rough = random(size(), 50), output(size());
    for (int64_t k = 1; k < size(); k += 2) rough[k] = -INFINITY;
    compare("log_apply", device_.log_apply(&grid_, &kernel, INFINITY, rough.data(), output.data()),
            output, log_sum(kernel, rough));
    linear_gibbs(kernel);
  }

  void linear_gibbs(const se2cuda_gibbs& kernel) {
    const std::vector<T> flat = random(size(), 1);
    std::vector<T> output(size());
    const Values flat_sum = log_sum(kernel, flat);
    const double depth = sizeof(T) == 4 ? 22 : 42;
    compare("stencil", device_.log_apply(&grid_, &kernel, depth, flat.data(), output.data()),
            output, flat_sum);
    std::vector<T> masses = flat;
    for (T& mass : masses) mass = std::exp(mass);
    const auto status = device_.apply(&grid_, &kernel, depth, masses.data(), output.data());
    for (T& sum : output) sum = std::log(sum);
    compare("apply", status, output, flat_sum);

    se2cuda::Smoothing how{kernel, depth, true, nullptr};
    how.pruning.rough = true;
    compare("rough stencil", device_.run(smooth, &grid_, &how, flat.data(), output.data()), output,
            flat_sum, sizeof(T) == 4 ? 0x1p-15 : 0);
  }

  // The lists are written, summed in place of a search, and then seed the next one.
  void kept_pairs(const se2cuda_gibbs& kernel, int64_t words) {
    constexpr double kCut = -12, kMostLost = 1e-3;
    const std::vector<T> input = random(size(), 5);
    const Values exact = log_sum(kernel, input);
    const int64_t tiles = (grid_.height + 3) / 4 * ((grid_.width + 3) / 4);
    std::vector<int32_t> lists(grid_.batch * grid_.slices * tiles * words);
    for (const bool searches : {true, false, true}) {
      const se2cuda::Smoothing how{
          kernel, INFINITY, true, nullptr, {kCut, 0, nullptr, lists.data(), words, searches}};
      std::vector<T> output(size());
      compare("kept pairs", device_.run(smooth, &grid_, &how, input.data(), output.data()), output,
              exact, kMostLost);
    }
  }

  // With no turning cost and no anisotropy, every plane of the table is the same.
  void table() {
    const auto offsets = [](int64_t count) { return (count + 3) / 4 * 8 - 1; };
    const int64_t rows = offsets(grid_.height), columns = offsets(grid_.width);
    const int64_t down = offsets(rows / 8 + 1), across = offsets(columns / 8 + 1);
    const int64_t planes = grid_.slices / 2 + 1, area = down * across;
    std::vector<T> costs(planes * rows * columns), floors(planes * 3 * area), output(size());
    for (int64_t k = 0; k < int64_t(costs.size()); ++k)
      costs[k] =
          T(std::pow(k / columns % rows - rows / 2, 2) + std::pow(k % columns - columns / 2, 2));
    for (int64_t k = 0; k < int64_t(floors.size()); ++k) {
      const T x = T(4 * (k % across - across / 2)), y = T(4 * (k / across % down - down / 2));
      const T tangent[] = {x * x + y * y, 2 * x, 2 * y};
      floors[k] = tangent[k / area % 3];
    }
    std::vector<T> rough = random(size(), 50);
    for (int64_t k = 1; k < size(); k += 2) rough[k] = -INFINITY;
    const se2cuda_table table{1, 200, costs.data(), floors.data()};
    compare("table", device_.table_log_apply(&grid_, &table, rough.data(), output.data()), output,
            log_sum({1, 1, 0, grid_.slices}, rough));
  }

  // The cells of the grid are the poses, so the sum is that of `log_apply`.
  void pose_sum(const se2cuda_gibbs& kernel) {
    std::vector<T> poses, logs = random(size(), 5), output(size());
    for (int64_t k = 0; k < size(); ++k) {
      const auto [i, y, x] = place(k % cells_);
      poses.insert(poses.end(), {T(x), T(y), T(2 * M_PI * double(i) / double(grid_.slices))});
      if (k % 3 == 1) logs[k] = -INFINITY;
    }
    std::vector<T> means(size() * SE2CUDA_POSE_MEANS);
    for (T* wanted : {static_cast<T*>(nullptr), means.data()}) {
      const se2cuda_pose_sets sets{grid_.dtype,   grid_.batch,   cells_, cells_,       kernel.along,
                                   kernel.across, kernel.turn,   45,     poses.data(), poses.data(),
                                   logs.data(),   output.data(), wanted};
      compare("pose_sum", device_.pose_sum(&sets), output, log_sum(kernel, logs));
    }
  }

  void lines(int64_t outputs, bool in_logs, double depth) {
    const se2cuda_lines pass{outputs, 0.3, 0.2, -0.5, in_logs};
    const std::vector<T> input = random(size(), 1);
    Values sums(size() / grid_.height * outputs);
    for (int64_t to = 0; to < int64_t(sums.size()); ++to) {
      const int64_t line = to / outputs, first = line / grid_.width * grid_.height * grid_.width;
      for (int64_t r = 0; r < grid_.height; ++r) {
        const double distance =
            0.3 * (r - 0.5 * (grid_.height - 1)) - 0.2 * (to % outputs - 0.5 * (outputs - 1));
        const double value = input[first + r * grid_.width + line % grid_.width];
        sums[to] += std::exp(-0.5 - distance * distance) * (in_logs ? std::exp(value) : value);
      }
      if (in_logs) sums[to] = std::log(sums[to]);
    }
    std::vector<T> output(sums.size());
    compare("line_pass", device_.line_pass(&grid_, &pass, depth, input.data(), output.data()),
            output, sums);
  }

  void bank(const se2cuda_bank& bank) {
    const int64_t taps = bank.turns * bank.height * bank.width, n = grid_.slices;
    const auto input = random(size(), 1), cotangent = random(size(), 1);
    const auto weights = random(bank.channels * n * taps, 1);
    Values sums(size()), gradient(weights.size());
    for (int64_t from = 0; from < size(); ++from) {
      const auto [j, y, x] = place(from % cells_);
      for (int64_t tap = 0; tap < taps; ++tap) {
        const int64_t i = (j + tap / (bank.height * bank.width) + (n - 1) * (bank.turns / 2)) % n;
        const int64_t row = y + tap / bank.width % bank.height - bank.height / 2;
        const int64_t column = x + tap % bank.width - bank.width / 2;
        if (row < 0 || row >= grid_.height || column < 0 || column >= grid_.width) continue;
        const int64_t to = from / cells_ * cells_ + (i * grid_.height + row) * grid_.width + column;
        const int64_t weight = (from / cells_ % bank.channels * n + j) * taps + tap;
        sums[to] += double(weights[weight]) * input[from];
        gradient[weight] += double(cotangent[to]) * input[from];
      }
    }
    std::vector<T> output(size()), by_bank(weights.size());
    compare("convolve",
            device_.convolve(&grid_, &bank, weights.data(), input.data(), output.data()), output,
            sums);
    compare("bank_gradient",
            device_.bank_gradient(&grid_, &bank, input.data(), cotangent.data(), by_bank.data()),
            by_bank, gradient);
  }

  void min_plus(const se2cuda_bank& bank, bool dilate) {
    const int64_t taps = bank.turns * bank.height * bank.width, n = grid_.slices;
    const auto input = random(size(), 1), cotangent = random(size(), 1);
    const auto weights = random(bank.channels * n * taps, 1);
    const T sign = dilate ? -1 : 1;
    Values extremes(size()), by_input(size()), by_bank(weights.size());
    for (int64_t to = 0; to < size(); ++to) {
      const auto [i, y, x] = place(to % cells_);
      T least = INFINITY;
      int64_t cell = 0, weight = 0;
      for (int64_t tap = 0; tap < taps; ++tap) {
        const int64_t j = (i + tap / (bank.height * bank.width) + (n - 1) * (bank.turns / 2)) % n;
        const int64_t row = y + tap / bank.width % bank.height - bank.height / 2;
        const int64_t column = x + tap % bank.width - bank.width / 2;
        if (row < 0 || row >= grid_.height || column < 0 || column >= grid_.width) continue;
        const int64_t from = to / cells_ * cells_ + (j * grid_.height + row) * grid_.width + column;
        const int64_t own = (to / cells_ % bank.channels * n + i) * taps + tap;
        const T term = sign * input[from] + weights[own];
        if (term < least) least = term, cell = from, weight = own;
      }
      extremes[to] = sign * least;
      by_input[cell] += cotangent[to];
      by_bank[weight] += cotangent[to];
    }
    std::vector<T> output(size()), gradient(weights.size());
    std::vector<int32_t> winners(size());
    for (int32_t* kept : {static_cast<int32_t*>(nullptr), winners.data()})
      compare("min_plus",
              device_.min_plus(&grid_, &bank, dilate, weights.data(), input.data(), output.data(),
                               kept),
              output, extremes);
    compare("min_plus_input_gradient",
            device_.min_plus_input_gradient(&grid_, &bank, winners.data(), cotangent.data(),
                                            output.data()),
            output, by_input);
    compare("min_plus_bank_gradient",
            device_.min_plus_bank_gradient(&grid_, &bank, winners.data(), cotangent.data(),
                                           gradient.data()),
            gradient, by_bank);
  }

  void rescale(bool shared) {
    const int64_t parts = (cells_ + SE2CUDA_CELLS_PER_ERROR - 1) / SE2CUDA_CELLS_PER_ERROR;
    std::vector<T> scaling = random(size(), 1), log_target = random(cells_, 1);
    std::vector<T> errors(grid_.batch * parts);
    const std::vector<T> smoothed = random(size(), 1), weights(grid_.batch, T(0.25)), omega{1};
    Values aim(log_target.begin(), log_target.end()), balanced(size()), gaps(errors.size());
    for (int64_t k = 0; shared && k < size(); ++k)
      aim[k % cells_] = (k < cells_ ? 0 : aim[k % cells_]) + 0.25 * smoothed[k];
    for (int64_t k = 0; k < size(); ++k) {
      balanced[k] = aim[k % cells_] - smoothed[k];
      gaps[k / cells_ * parts + k % cells_ / SE2CUDA_CELLS_PER_ERROR] +=
          std::abs(std::exp(double(scaling[k]) + smoothed[k]) - std::exp(aim[k % cells_]));
    }
    const se2cuda_rescaling step{grid_.dtype,
                                 1,
                                 grid_.batch,
                                 cells_,
                                 scaling.data(),
                                 smoothed.data(),
                                 log_target.data(),
                                 0,
                                 0,
                                 nullptr,
                                 shared ? weights.data() : nullptr,
                                 omega.data(),
                                 errors.data()};
    const se2cuda_status status = device_.rescale(&step);
    compare("rescale", status, scaling, balanced);
    compare("rescale's target", status, log_target, aim);
    compare("rescale's error", status, errors, gaps);
  }

 private:
  struct Place {
    int64_t slice, y, x;
  };

  int64_t size() const { return grid_.batch * cells_; }
  Place place(int64_t cell) const {
    return {cell / (grid_.height * grid_.width), cell / grid_.width % grid_.height,
            cell % grid_.width};
  }

  std::vector<T> random(int64_t count, double scale) {
    std::vector<T> values(count);
    for (T& value : values) value = T(scale * std::normal_distribution<>()(generator_));
    return values;
  }

  Values log_sum(const se2cuda_gibbs& kernel, const std::vector<T>& input) const {
    const double step = 2 * M_PI / double(kernel.orientations);
    const int64_t area = grid_.height * grid_.width;
    Values sums(size()), terms;
    for (int64_t to = 0; to < size(); ++to) {
      const auto [i, y, x] = place(to % cells_);
      terms.clear();
      for (int64_t j = 0; j < kernel.orientations; ++j) {
        const double turn = std::remainder(double(i - j) * step, 2 * M_PI);
        const double cos = std::cos(j * step + turn / 2), sin = std::sin(j * step + turn / 2);
        for (int64_t from = 0; from < area; ++from) {
          const double dx = double(x - from % grid_.width), dy = double(y - from / grid_.width);
          const double u = kernel.along * (cos * dx + sin * dy), w = kernel.turn * turn;
          const double v = kernel.across * (cos * dy - sin * dx);
          terms.push_back(input[to / cells_ * cells_ + j % grid_.slices * area + from] - u * u -
                          v * v - w * w);
        }
      }
      const double peak = *std::max_element(terms.begin(), terms.end());
      for (const double term : terms) sums[to] += term > peak - 50 ? std::exp(term - peak) : 0;
      sums[to] = peak + std::log(sums[to]);
    }
    return sums;
  }

  void compare(const char* what, se2cuda_status status, const std::vector<T>& found,
               const Values& exact, double pruned = 0) const {
    double scale = 1;
    for (const double value : exact)
      scale = std::isinf(value) ? scale : std::max(scale, std::abs(value));
    const double allowed = 32 * std::numeric_limits<T>::epsilon() * scale + pruned;
    bool holds = status == SE2CUDA_OK;
    for (size_t k = 0; k < exact.size(); ++k)
      holds &= found[k] == exact[k] || std::abs(found[k] - exact[k]) <= allowed;
    record(holds, what, grid_);
  }

  Device device_;
  const se2cuda_grid grid_;
  const int64_t cells_;
  std::mt19937 generator_;
};

template <class T, class Device>
void check_type(Device device) {
  const int64_t shapes[][3] = {{1, 1, 1},  {3, 5, 7},  {11, 2, 3},
                               {2, 17, 9}, {1, 3, 67}, {1, 19, 33}};
  for (const auto& [slices, height, width] : shapes) {
    Checker<T, Device> checker(device, 2, slices, height, width);
    checker.gibbs({0.7, 1.1, 1.3, slices});
    checker.table();
    checker.pose_sum({0.7, 1.1, 1.3, slices});
    checker.lines(35, false, 45);
    checker.lines(3, true, 45);
    checker.lines(18, true, INFINITY);
    checker.rescale(false);
    checker.rescale(true);
    checker.bank({2, 3, 5, 3});
    checker.min_plus({2, 3, 5, 3}, false);
    if (height * width > 200) continue;
    checker.gibbs({1.0, 9.0, 0.5, 2 * slices});
    checker.gibbs({0.05, 0.02, 0.1, slices});
    checker.bank({1, 9, 3, 19});
    checker.min_plus({1, 9, 3, 19}, true);
  }
  for (const int64_t words : {4, 9, 40})  // no room for a list, too little for some, and enough
    Checker<T, Device>(device, 2, 3, 5, 19).kept_pairs({0.7, 1.1, 1.3, 3}, words);
  // Rows of whole quads, several groups of orientations, and a window of several chunks.
  Checker<T, Device>(device, 2, 9, 3, 12).linear_gibbs({0.3, 0.5, 0.9, 18});
  // Long and thin, so that it takes the sheared passes.
  Checker<T, Device>(device, 2, 3, 21, 26).linear_gibbs({0.04, 0.3, 0.5, 3});
}

template <class Device>
void check_device(Device device) {
  check_type<float>(device);
  check_type<double>(device);
  const se2cuda_grid grid{SE2CUDA_FLOAT32, 1, 3, 1, 1};
  const se2cuda_gibbs mismatched{1, 1, 1, 4};
  const se2cuda_gibbs kernel{1, 1, 1, 3}, *none = nullptr;
  float from[3] = {}, to[3];
  for (const se2cuda_status status :
       {device.apply(&grid, &mismatched, 1, from, to), device.apply(&grid, none, 1, from, to),
        device.apply(&grid, &kernel, 1, nullptr, to), device.apply(&grid, &kernel, 1, to, to)})
    record(status == SE2CUDA_INVALID_ARGUMENT, "a bad argument", grid);
}

}  // namespace checks

// Methods that pass the device's C functions to its `run`.
#define SE2_FORWARD(device, name)                        \
  template <class... Arguments>                          \
  se2cuda_status name(Arguments... arguments) {          \
    return run(se2cuda_##device##_##name, arguments...); \
  }
#define SE2_FORWARD_ALL(device)                \
  SE2_FORWARD(device, apply)                   \
  SE2_FORWARD(device, log_apply)               \
  SE2_FORWARD(device, table_log_apply)         \
  SE2_FORWARD(device, line_pass)               \
  SE2_FORWARD(device, convolve)                \
  SE2_FORWARD(device, bank_gradient)           \
  SE2_FORWARD(device, min_plus)                \
  SE2_FORWARD(device, min_plus_input_gradient) \
  SE2_FORWARD(device, min_plus_bank_gradient)  \
  SE2_FORWARD(device, pose_sum)                \
  SE2_FORWARD(device, rescale)
