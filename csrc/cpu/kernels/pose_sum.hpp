// `PoseSum`, as a running log-sum-exp over tiles, and `BestPairs`, as a running sort.
#pragma once

#include "cpu/kernels/pose_tiles.hpp"

namespace se2cuda::cpu::SE2_ISA {

// Each lane's sum is exp(top) scaled.
template <class T, bool has_means>
struct PoseSummer {
  using V = ByPose<T>;

  const InputTiles<T>& inputs;
  const PoseTile<T>& outputs;
  const PoseMetric<T> metric;
  const T depth;
  V top = -Number<T>::huge, scaled = T(0), sums[SE2CUDA_POSE_MEANS] = {};

  SE2_INLINE V floor() const { return top - V(depth); }

  SE2_INLINE void add(int64_t tile) {
    V terms[kPosesInATile], highest = -kInfinity<T>;
    for (int k = 0; k < kPosesInATile; ++k) {
      terms[k] =
          V(inputs.log(tile, k)) - Move<T, V>(outputs.poses, inputs.pose(tile, k)).cost(metric);
      highest = max(terms[k], highest);
    }
    if (!lanes_below(floor(), highest)) return;
    highest = max(highest, top);
    const V lowering = exp(top - highest);
    top = highest;
    V total = T(0);
    if constexpr (has_means)
      for (V& sum : sums) sum = sum * lowering;
    for (int k = 0; k < kPosesInATile; ++k) {
      const V share = exp(terms[k] - top);
      total += share;
      if constexpr (has_means) {
        const Pose<V> other = inputs.pose(tile, k);
        Move<T, V>(outputs.poses, other)
            .add_moments(metric, other.heading - outputs.poses.heading, share, sums);
      }
    }
    scaled = scaled * lowering + total;
  }
};

template <bool has_means, class T>
void sum_pose_tile(const PoseSum& step, int64_t problem, int64_t member, int64_t first,
                   const InputTiles<T>& inputs, T* bounds) {
  using V = ByPose<T>;
  const int64_t count = step.output.width;
  const T* wanted = step.wanted.element_size ? field_of<T>(step.wanted, problem, member) : nullptr;
  const PoseTile<T> outputs(field_of<T>(step.poses, problem, member), first, count,
                            [&](int64_t k) { return !wanted || wanted[k] ? T(0) : -kInfinity<T>; });
  PoseSummer<T, has_means> summer{inputs, outputs, PoseMetric<T>(step), T(step.depth.constant)};
  if (lanes_below(V(-kInfinity<T>), outputs.keys))
    inputs.walk(outputs, summer.metric, bounds, summer);
  (summer.top + log(summer.scaled) + outputs.keys)
      .store(field_of<T>(step.output, problem, member) + first, count - first);
  for (int k = 0; has_means && k < SE2CUDA_POSE_MEANS; ++k)
    outputs.where_keyed(summer.sums[k] / max(summer.scaled, V(Number<T>::tiny)), 0)
        .store(field_of<T>(step.means, problem, member) + k * count + first, count - first);
}

template <class T>
void perform(const PoseSum& step, const se2cuda_cpu_context& context) {
  const auto sum = step.means.element_size ? sum_pose_tile<true, T> : sum_pose_tile<false, T>;
  for_each_pose_tile<T>(
      step, context, [&](int64_t problem) { return !number_of<T>(step.resting, problem, 0); },
      [&](int64_t problem, int64_t member, int64_t first, const InputTiles<T>& inputs, T* bounds) {
        sum(step, problem, member, first, inputs, bounds);
      });
}

// Each lane's largest terms in order, with the places of their poses.
template <class T>
struct PoseRanker {
  using V = ByPose<T>;

  const InputTiles<T>& inputs;
  const PoseTile<T>& outputs;
  const PoseMetric<T> metric;
  const int count;
  V terms[kMostBestPairs], places[kMostBestPairs];

  SE2_INLINE V floor() const { return terms[count - 1]; }

  SE2_INLINE void add(int64_t tile) {
    for (int k = 0; k < kPosesInATile; ++k) {
      V term =
          V(inputs.log(tile, k)) - Move<T, V>(outputs.poses, inputs.pose(tile, k)).cost(metric);
      V place = T(tile * kPosesInATile + k);
      if (!lanes_below(floor(), term)) continue;
      for (int rank = 0; rank < count; ++rank) {
        const V held = terms[rank], held_place = places[rank];
        places[rank] = if_below(held, term, place, held_place);
        place = if_below(held, term, held_place, place);
        terms[rank] = max(held, term), term = min(held, term);
      }
    }
  }
};

template <class T>
void perform(const BestPairs& step, const se2cuda_cpu_context& context) {
  const int64_t count = step.output.width;
  for_each_pose_tile<T>(
      step, context, [](int64_t) { return true; },
      [&](int64_t problem, int64_t member, int64_t first, const InputTiles<T>& inputs, T* bounds) {
        const PoseTile<T> outputs(field_of<T>(step.poses, problem, member), first, count,
                                  [](int64_t) { return T(0); });
        PoseRanker<T> ranker{inputs, outputs, PoseMetric<T>(step), int(step.output.height), {}, {}};
        for (int rank = 0; rank < ranker.count; ++rank) ranker.terms[rank] = -kInfinity<T>;
        inputs.walk(outputs, ranker.metric, bounds, ranker);
        for (int rank = 0; rank < ranker.count; ++rank) {
          const int64_t at = rank * count + first;
          ranker.terms[rank].store(field_of<T>(step.output, problem, member) + at, count - first);
          ranker.places[rank].store(field_of<T>(step.places, problem, member) + at, count - first);
        }
      });
}

}  // namespace se2cuda::cpu::SE2_ISA
