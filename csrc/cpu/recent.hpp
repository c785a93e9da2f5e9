#pragma once

#include <algorithm>
#include <array>
#include <list>
#include <memory>

#include "se2cuda.h"

namespace se2cuda::cpu {

// A solver asks for the same few plans again and again. Each thread keeps its own, so there is no
// lock to contend for, or to be left held by a fork.
template <class Plan, size_t size, class Make>
std::shared_ptr<const Plan> recent_plan(const std::array<double, size>& key, Make make) {
  constexpr size_t kKept = 32;  // a few depths on each level of a multigrid
  thread_local std::list<std::pair<std::array<double, size>, std::shared_ptr<const Plan>>> plans;
  const auto found =
      std::find_if(plans.begin(), plans.end(), [&](const auto& plan) { return plan.first == key; });
  if (found != plans.end()) {
    plans.splice(plans.begin(), plans, found);
  } else {
    plans.emplace_front(key, std::make_shared<const Plan>(make()));
    if (plans.size() > kKept) plans.pop_back();
  }
  return plans.front().second;
}

// Of a truncated Gibbs kernel on a grid, for any batch.
template <class... More>
std::array<double, 8 + sizeof...(More)> gibbs_key(const se2cuda_grid& grid,
                                                  const se2cuda_gibbs& kernel, double depth,
                                                  More... more) {
  return {kernel.along,
          kernel.across,
          kernel.turn,
          depth,
          double(kernel.orientations),
          double(grid.slices),
          double(grid.height),
          double(grid.width),
          double(more)...};
}

}  // namespace se2cuda::cpu
