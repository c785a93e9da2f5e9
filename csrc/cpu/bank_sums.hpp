// The gradient by a bank, summed over a batch in an order that does not depend on the threads.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/parallel.hpp"

namespace se2cuda::cpu {

// The batch is shared out in a fixed number of parts, which are then added in order.
class BankSums {
 public:
  BankSums(const se2cuda_grid& grid, const se2cuda_bank& bank)
      : channels_(bank.channels),
        slices_(grid.slices),
        filters_(channels_ * slices_),
        taps_(bank.turns * bank.height * bank.width),
        repeats_(grid.batch / channels_),
        parts_(std::max<int64_t>(1, std::min(repeats_, std::max(256 / filters_, repeats_ / 256)))) {
  }

  int64_t tasks() const { return parts_ * filters_; }

  // add(item, slice, member, sums) adds the share of one slice to the sums of its filter.
  template <class T, class Add>
  void run(Team& team, T* gradient, Add add) const {
    std::vector<double> sums(tasks() * taps_);
    team.run(tasks(), [&](int64_t task, int member) {
      const int64_t channel = task % filters_ / slices_;
      for (int64_t repeat = task / filters_; repeat < repeats_; repeat += parts_)
        add(repeat * channels_ + channel, task % slices_, member, &sums[task * taps_]);
    });
    for (int64_t k = 0; k < filters_ * taps_; ++k) {
      for (int64_t part = 1; part < parts_; ++part) sums[k] += sums[part * filters_ * taps_ + k];
      gradient[k] = T(sums[k]);
    }
  }

 private:
  const int64_t channels_, slices_, filters_, taps_, repeats_, parts_;
};

}  // namespace se2cuda::cpu
