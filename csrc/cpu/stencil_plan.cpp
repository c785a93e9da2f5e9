#include "cpu/stencil_plan.hpp"

#include <algorithm>

namespace se2cuda::cpu {
namespace {

constexpr int64_t kGroupTaps = 1024;  // bounds the length of a running sum, and so its rounding

// The dense weights from one input slice, [output slices, taps of the window].
template <class T>
class Window {
 public:
  Window(int64_t slices, const Bands& bands)
      : bands_(bands),
        side_(2 * bands.radius_x + 1),
        taps_(side_ * (2 * bands.radius_y + 1)),
        slices_(slices),
        weights_(slices * taps_) {}

  T& at(int64_t output, int64_t dy, int64_t dx) {
    return weights_[output * taps_ + (dy + bands_.radius_y) * side_ + dx + bands_.radius_x];
  }

  // Appends the groups of this slice, and clears the window for the next.
  void move_to(StencilPlan<T>& plan, int64_t source, int group_size) {
    std::vector<int64_t> used(slices_), outputs;
    for (int64_t output = 0; output < slices_; ++output) {
      const T* row = &weights_[output * taps_];
      used[output] = taps_ - std::count(row, row + taps_, T(0));
      if (used[output]) outputs.push_back(output);
    }
    // With the widest first, the outputs that a tap feeds are nearly always a prefix of its group.
    std::stable_sort(outputs.begin(), outputs.end(),
                     [&](int64_t a, int64_t b) { return used[a] > used[b]; });
    for (size_t first = 0; first < outputs.size(); first += group_size) {
      TapGroup group{source, 0, 0, int32_t(std::min<size_t>(group_size, outputs.size() - first)),
                     {},     {}};
      for (int k = 0; k < group.outputs; ++k) group.output[k] = int32_t(outputs[first + k]);
      for (int64_t tap = 0; tap < taps_; tap += kGroupTaps)
        append(plan, group, tap, std::min(taps_, tap + kGroupTaps));
    }
    std::fill(weights_.begin(), weights_.end(), T(0));
  }

 private:
  void append(StencilPlan<T>& plan, TapGroup group, int64_t first_tap, int64_t last_tap) const {
    const auto weight = [&](int k, int64_t tap) { return weights_[group.output[k] * taps_ + tap]; };
    std::vector<int64_t> feeding[kMaxGroup];
    for (int64_t tap = first_tap; tap < last_tap; ++tap) {
      int fed = group.outputs;
      while (fed && weight(fed - 1, tap) == 0) --fed;
      if (fed) feeding[fed - 1].push_back(tap);
    }
    group.first_offset = plan.offsets.size();
    group.first_weight = plan.weights.size();
    for (int last = 0; last < group.outputs; ++last) {
      group.taps_feeding[last] = int32_t(feeding[last].size());
      for (const int64_t tap : feeding[last]) {
        const int64_t dy = tap / side_ - bands_.radius_y, dx = tap % side_ - bands_.radius_x;
        const int64_t cells = dy * bands_.pitch + dx + dx / (bands_.gap + 1) * bands_.buffer;
        plan.offsets.push_back(cells * int64_t(sizeof(T)));
        for (int k = 0; k <= last; ++k) plan.weights.push_back(weight(k, tap));
      }
    }
    if (int64_t(plan.offsets.size()) > group.first_offset) plan.groups.push_back(group);
  }

  const Bands bands_;
  const int64_t side_, taps_, slices_;
  std::vector<T> weights_;
};

// If paired, one of each d and -d. The centre is its own partner, so its share is a half.
template <class Visit>
void each_tap(Radius radius, bool paired, Visit visit) {
  for (int64_t dy = paired ? 0 : -radius.y; dy <= radius.y; ++dy)
    for (int64_t dx = paired && !dy ? 0 : -radius.x; dx <= radius.x; ++dx)
      visit(dy, dx, paired && !dy && !dx ? 0.5 : 1.0);
}

template <class T>
bool is_even(const T* weights, int64_t filters, int64_t area) {
  for (const T* end = weights + filters * area; weights != end; weights += area)
    if (!std::equal(weights, weights + area / 2, std::make_reverse_iterator(weights + area)))
      return false;
  return area > 1;
}

}  // namespace

Bands cut_into_bands(const se2cuda_grid& grid, Radius radius, int64_t cells, int most_copies) {
  Bands bands{};
  bands.radius_x = radius.x;
  bands.radius_y = radius.y;
  // A further pair of copies must save more than it costs, and each row must fill a vector.
  const auto gap = [&](int64_t copies) { return radius.x / (copies + 1); };
  while (bands.copies < most_copies && grid.width + gap(bands.copies + 1) >= 16 &&
         35 * (gap(bands.copies) - gap(bands.copies + 1)) > grid.width)
    ++bands.copies;
  bands.gap = gap(bands.copies);
  bands.pitch = grid.width + bands.gap;
  const int64_t wanted = std::max<int64_t>(cells / bands.pitch, 8);
  bands.rows = ceil_div(grid.height, ceil_div(grid.height, wanted));
  bands.count = ceil_div(grid.height, bands.rows);
  bands.span = round_up(bands.rows * bands.pitch, kRegisterBlock);
  bands.origin = round_up(radius.y * bands.pitch + radius.x, 16);
  bands.buffer = bands.span + 2 * bands.origin;
  return bands;
}

template <class T>
StencilPlan<T> plan_gibbs(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth,
                          int group_size) {
  const Radius radius = gibbs_radius(grid, kernel, depth);
  StencilPlan<T> plan;
  plan.bands = cut_into_bands(grid, radius, kBandCells, kMostCopies);
  if (grid.batch == 1 && plan.bands.count == 1) {  // so that a lone field has work for two threads
    const int64_t half = ceil_div(grid.height, 2) * plan.bands.pitch;
    plan.bands = cut_into_bands(grid, radius, half, kMostCopies);
  }
  plan.paired = true;
  Window<T> window(grid.slices, plan.bands);
  for (int64_t source = 0; source < grid.slices; ++source) {
    for (int64_t output = 0; output < grid.slices; ++output) {
      // On a folded grid a slice stands for two orientations.
      for (int64_t alias = source; alias < kernel.orientations; alias += grid.slices) {
        const double turning = turn_cost(kernel, output - alias);
        if (turning > depth) continue;
        const Axes axes = mid_angle_axes(kernel, output + alias);
        each_tap(radius, plan.paired, [&](int64_t dy, int64_t dx, double share) {
          const double cost = turning + axes.cost(double(dx), double(dy));
          if (cost <= depth) window.at(output, dy, dx) += T(std::exp(-cost) * share);
        });
      }
    }
    window.move_to(plan, source, group_size);
  }
  plan.first_group.push_back(plan.groups.size());
  return plan;
}

template <class T>
StencilPlan<T> plan_bank(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* weights,
                         int group_size) {
  const Radius radius = bank_radius(grid, bank);
  StencilPlan<T> plan;
  plan.bands = cut_into_bands(grid, radius, kBandCells, kMostCopies);
  plan.paired =
      is_even(weights, bank.channels * grid.slices * bank.turns, bank.height * bank.width);
  Window<T> window(grid.slices, plan.bands);
  for (int64_t channel = 0; channel < bank.channels; ++channel) {
    for (int64_t source = 0; source < grid.slices; ++source) {
      for (int64_t turn = 0; turn < bank.turns; ++turn, weights += bank.height * bank.width) {
        const int64_t output = wrap(source + turn - bank.turns / 2, grid.slices);
        const T* centre = weights + bank.height * bank.width / 2;
        each_tap(radius, plan.paired, [&](int64_t dy, int64_t dx, double share) {
          window.at(output, dy, dx) += centre[dy * bank.width + dx] * T(share);
        });
      }
      window.move_to(plan, source, group_size);
    }
    plan.first_group.push_back(plan.groups.size());
  }
  return plan;
}

template StencilPlan<float> plan_gibbs(const se2cuda_grid&, const se2cuda_gibbs&, double, int);
template StencilPlan<double> plan_gibbs(const se2cuda_grid&, const se2cuda_gibbs&, double, int);
template StencilPlan<float> plan_bank(const se2cuda_grid&, const se2cuda_bank&, const float*, int);
template StencilPlan<double> plan_bank(const se2cuda_grid&, const se2cuda_bank&, const double*,
                                       int);

}  // namespace se2cuda::cpu
