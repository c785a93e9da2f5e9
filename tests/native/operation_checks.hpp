// Runs the solvers' own operations on arrays of their exact size, for the sanitizers. The values
// are small integers, so most identities hold exactly.
#pragma once

#include <numeric>

#include "checks.hpp"
#include "common/hop.hpp"
#include "common/quasi_newton.hpp"

namespace checks {

// One problem of `members` fields with two slices, or of one number for each member.
template <class T>
struct Fields {
  int64_t members, slices, height, width;
  std::vector<T> values;

  Fields(int64_t members, int64_t height, int64_t width, int64_t slices = 2)
      : members(members), slices(slices), height(height), width(width) {
    values.resize(members * slices * height * width);
    for (size_t k = 0; k < values.size(); ++k) values[k] = T((k * k + members + width) % 7);
  }

  operator se2cuda::Operand() {
    const int64_t stride = members > 1 ? slices * height * width : 0;
    return {values.data(), sizeof(T), 1, members, slices, height, width, 0, stride, 0};
  }

  double sum() const { return std::accumulate(values.begin(), values.end(), 0.0); }
  double dot(const Fields& other) const {
    return std::inner_product(values.begin(), values.end(), other.values.begin(), 0.0);
  }
};

template <class Device, class Operation>
bool performed(Device device, const Operation& operation) {
  const auto call = [](auto... arguments) { return se2cuda::run(arguments...); };
  return device.run(call, &operation) == SE2CUDA_OK;
}

template <class T, class Device>
void check_operations_on(Device device, int64_t height, int64_t width) {
  using namespace se2cuda;
  const se2cuda_grid grid{sizeof(T) == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64, 3, 2, height, width};
  const auto performs = [&](const auto& operation) { return performed(device, operation); };
  Fields<T> fine(3, height, width), one(1, height, width), result = fine, numbers(3, 1, 1, 1);
  for (Fields<T>* output : {&result, &one, &numbers}) {
    const Cellwise squares{Formula::product, *output, {2, {fine, fine}}, false};
    record(performs(squares) && output->sum() == fine.dot(fine), "a formula's sum", grid);
  }
  const T peak = *std::max_element(fine.values.begin(), fine.values.end());
  record(performs(Cellwise{Formula::same, numbers, {1, {fine}}, true}) &&
             *std::max_element(numbers.values.begin(), numbers.values.end()) == peak,
         "a peak", grid);

  Fields<T> coarse(3, (height + 1) / 2, (width + 1) / 2), restricted = coarse;
  Fields<T> tiles(3, (height + 3) / 4, (width + 3) / 4);
  record(performs(Restriction{restricted, fine, false}) && restricted.sum() == fine.sum(),
         "the mass of a restriction", grid);
  Fields<T> rows(3, (height + 1) / 2, width);
  record(performs(Restriction{rows, fine, false}) && rows.sum() == fine.sum() &&
             performs(Prolongation{result, rows, false, false}) &&
             result.dot(fine) == rows.dot(rows),
         "transfers of the rows alone", grid);
  record(performs(Restriction{tiles, fine, true}) && tiles.sum() == fine.sum(), "tiles", grid);
  record(performs(Prolongation{result, coarse, false, false}) &&
             result.dot(fine) == coarse.dot(restricted),
         "prolongation as the transpose", grid);
  std::fill(coarse.values.begin(), coarse.values.end(), T(1));
  result = fine;
  record(performs(Prolongation{result, coarse, true, true}) &&
             result.sum() == fine.sum() + double(fine.values.size()),
         "a constant correction", grid);
}

// From a blank state, it takes the trial's own step in full.
template <class T, class Device>
void check_quasi_newton_on(Device device, int64_t height, int64_t width) {
  using namespace se2cuda;
  const se2cuda_grid grid{sizeof(T) == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64, 1, 2, height, width};
  const int64_t slots = 1 + width % kLongestHistory;
  Fields<T> x(1, height, width), history(3 * slots + 3, height, width), best = x;
  Fields<T> products(1, 1, 3 * slots + 1, 1), state(1, 1, sizeof(Search<T>) / sizeof(T), 1);
  Fields<T> error(1, 1, 1, 1), aim = error;
  for (Fields<T>* fields : {&x, &state, &aim}) fields->values.assign(fields->values.size(), 0);
  const auto number = [](double value) { return Operand{nullptr, 0, 1, 1, 1, 1, 1, 0, 0, value}; };
  const QuasiNewtonStep step{x,     history,     products,  state,      error,      aim,
                             false, number(0.8), number(4), number(12), number(100)};
  const size_t cells = x.values.size();
  for (size_t k = 0; k < cells; ++k) history.values[2 * slots * cells + k] = best.values[k];
  record(performed(device, step) && x.values == best.values, "a plain step", grid);
}

// Each tap of a square window gains `fall` less for each step of turn, so the sums have a closed
// form. The logs of the last slice lie so far under the others that its sums go term by term.
// With costs of 1 there are even tolls, and with 2 even surcharges too.
template <class T, class Device>
void check_hop_on(Device device, int64_t height, int64_t width, bool has_corridor, int costs) {
  using namespace se2cuda;
  constexpr int kSlices = 5, kRow = 8, kRadius = 3, kTaps = 49;
  const double fall = sizeof(T) == 4 ? 150 : 900;
  const int64_t area = height * width;
  const auto table = [](auto& values, int64_t slices, int64_t height, int64_t width) {
    return Operand{values.data(), sizeof(values[0]), 1, 1, slices, height, width, 0, 0, 0};
  };
  std::vector<int32_t> offsets, crossed, sources, clear(2 * area), counts(area);
  std::vector<T> peaks(kTaps), shares(2 * kTaps, T(0.25)), gains, weights,
      halves(kSlices * area, T(-0.5));
  std::vector<T> tolls(area, 2), surcharges(kSlices * area, 2), ceilings(kSlices * kRow);
  std::vector<uint8_t> wanted(area);
  for (int64_t k = 0; k < area; ++k) wanted[k] = !has_corridor || (k % width > width / 2 && k % 3);
  for (int tap = 0; tap < kTaps; ++tap) {
    const int dy = tap / 7 - kRadius, dx = tap % 7 - kRadius;
    offsets.insert(offsets.end(), {dy, dx});
    crossed.insert(crossed.end(), {2, 0, 0, dy / 2, dx / 2});
    sources.insert(sources.end(), {4, 0, 1, 2, 3, 4, 1, 4, 0, 1, 2, 3});
    for (int k = 0; k < kSlices * kRow; ++k) {
      gains.push_back(k % kRow < kSlices ? T(-fall * std::abs(k % kRow - k / kRow)) : -INFINITY);
      weights.push_back(k % kRow == k / kRow ? T(std::ldexp(1.0, kHopRoom<T>)) : 0);
    }
    for (int64_t k = 0; k < area; ++k) {
      const int64_t y = k / width + dy, x = k % width + dx;
      if (y < 0 || y >= height || x < 0 || x >= width) continue;
      clear[tap / 32 * area + k] |= int32_t(1u << tap % 32), ++counts[k];
    }
  }
  Fields<T> logs(2, height, width, kSlices), found = logs;
  for (size_t k = 0; k < logs.values.size(); ++k)
    logs.values[k] = k / area % kSlices == kSlices - 1 ? T(-3 * fall) : 0;
  const Hop hop{found,
                logs,
                table(halves, kSlices, height, width),
                table(halves, kSlices, height, width),
                costs > 0 ? table(tolls, 1, height, width) : Operand{},
                costs > 1 ? table(surcharges, kSlices, height, width) : Operand{},
                has_corridor ? table(wanted, 1, height, width) : Operand{},
                table(clear, 2, height, width),
                kRadius,
                table(offsets, 1, kTaps, 2),
                table(crossed, 1, kTaps, 5),
                table(shares, 1, kTaps, 2),
                table(sources, kTaps, 2, kSlices + 1),
                table(peaks, 1, 1, kTaps),
                table(gains, kTaps, kSlices, kRow),
                table(weights, kTaps, kSlices, kRow),
                table(ceilings, 1, kSlices, kRow)};
  bool holds = performed(device, hop);
  for (size_t k = 0; k < found.values.size(); ++k) {
    const double exact =
        std::log(counts[k % area]) - 1 - 2 * costs - (logs.values[k] < 0 ? fall : 0);
    const double allowed = 16 * std::numeric_limits<T>::epsilon() * (1 + std::abs(exact));
    holds &= wanted[k % area] ? std::abs(found.values[k] - exact) < allowed
                              : found.values[k] == -INFINITY;
  }
  record(holds, "a hop",
         {sizeof(T) == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64, 2, kSlices, height, width});
}

template <class Device>
void check_operations(Device device) {
  const int64_t sizes[][2] = {{1, 1}, {2, 3}, {5, 34}, {18, 67}, {41, 32}};
  for (const auto& [height, width] : sizes) {
    check_operations_on<float>(device, height, width);
    check_operations_on<double>(device, height, width);
    check_quasi_newton_on<float>(device, height, width);
    check_quasi_newton_on<double>(device, height, width);
    for (int costs = 0; costs < 3; ++costs) {
      check_hop_on<float>(device, height, width, height % 2, costs);
      check_hop_on<double>(device, height, width, width % 2, costs);
    }
  }
}

}  // namespace checks
