// Runs the solvers' own operations on arrays of their exact size, for the sanitizers. The values
// are small integers, so each identity holds exactly.
#pragma once

#include <numeric>

#include "checks.hpp"
#include "common/operations.hpp"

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

template <class T, class Device>
void check_operations_on(Device device, int64_t height, int64_t width) {
  using namespace se2cuda;
  const se2cuda_grid grid{sizeof(T) == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64, 3, 2, height, width};
  const auto performs = [&](const auto& operation) {
    const auto call = [](auto... arguments) { return se2cuda::run(arguments...); };
    return device.run(call, &operation) == SE2CUDA_OK;
  };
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
  record(performs(Restriction{tiles, fine, true}) && tiles.sum() == fine.sum(), "tiles", grid);
  record(performs(Prolongation{result, coarse, false, false}) &&
             result.dot(fine) == coarse.dot(restricted),
         "prolongation as the transpose", grid);
  std::fill(coarse.values.begin(), coarse.values.end(), T(1));
  result = fine;
  record(performs(Prolongation{result, coarse, true, true}) &&
             result.sum() == fine.sum() + double(fine.values.size()),
         "a constant correction", grid);

  const int64_t last = 2;
  result = fine;
  std::fill(result.values.end() - one.values.size(), result.values.end(), T(-1));
  record(performs(Selection{one, fine, {&last, 1}, false}) &&
             performs(Selection{result, one, {&last, 1}, true}) && result.values == fine.values,
         "a selection and its scatter", grid);
}

template <class Device>
void check_operations(Device device) {
  const int64_t sizes[][2] = {{1, 1}, {2, 3}, {5, 34}, {18, 67}, {41, 32}};
  for (const auto& [height, width] : sizes) {
    check_operations_on<float>(device, height, width);
    check_operations_on<double>(device, height, width);
  }
}

}  // namespace checks
