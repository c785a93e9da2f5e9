// Cuts a list of poses into tiles of 16, and walks those that can matter to a tile of outputs.
//
// The lanes are the outputs. The walk starts at the tile that seems best, which puts a floor under
// each lane. Any other is taken only if its box rises over the lowest floor, and then only if it
// rises over some lane's own.
#pragma once

#include "cpu/kernels/cellwise.hpp"
// This needs the formulas.
#include "common/pose_pairs.hpp"

namespace se2cuda::cpu::SE2_ISA {

using formulas::kPosesInATile, formulas::Move, formulas::Pose, formulas::PoseBox,
    formulas::PoseMetric;

template <class T>
using ByPose = Pack<T, kPosesInATile>;

// Up to 16 poses of a list. One that has no key, as with a log of -inf, may hold anything.
template <class T>
struct PoseTile {
  Pose<ByPose<T>> poses;
  ByPose<T> keys;

  template <class Key>
  SE2_INLINE PoseTile(const T* list, int64_t first, int64_t count, Key key_of) {
    T rows[4][kPosesInATile];
    for (int k = 0; k < kPosesInATile; ++k) {
      rows[3][k] = first + k < count ? key_of(first + k) : -kInfinity<T>;
      const bool has_key = rows[3][k] != -kInfinity<T>;
      const T* pose = list + 3 * smaller(first + k, count - 1);
      rows[0][k] = has_key ? pose[0] : 0, rows[1][k] = has_key ? pose[1] : 0;
      rows[2][k] = has_key ? T(formulas::wrapped_heading(pose[2])) : 0;
    }
    using V = ByPose<T>;
    poses = formulas::pose_at<T>(V::load(rows[0]), V::load(rows[1]), V::load(rows[2]));
    keys = V::load(rows[3]);
  }

  SE2_INLINE ByPose<T> where_keyed(ByPose<T> values, T otherwise) const {
    return if_below(ByPose<T>(-kInfinity<T>), keys, values, ByPose<T>(otherwise));
  }

  SE2_INLINE PoseBox<T> box() const {
    PoseBox<T> box;
    const auto span = [this](ByPose<T> values, T& middle, T& half) {
      formulas::set_interval(where_keyed(values, kInfinity<T>).lowest().first(),
                             where_keyed(values, -kInfinity<T>).highest().first(), middle, half);
    };
    span(poses.x, box.x, box.half_x), span(poses.y, box.y, box.half_y);
    span(poses.heading, box.heading, box.half_heading);
    return box;
  }
};

// The tiles of one plan's inputs, in memory that the caller owns.
template <class T>
class InputTiles {
  using V = ByPose<T>;
  static constexpr int kRows = 6, kBoxRows = 7;  // a pose and its log; a box and its peak

 public:
  static int64_t size(int64_t count) { return room(count) * (kRows * kPosesInATile + kBoxRows); }
  static int64_t room(int64_t count) { return round_up(ceil_div(count, kPosesInATile), 16); }

  InputTiles(T* memory, int64_t count)
      : count_(count), room_(room(count)), boxes_(memory), tiles_(memory + kBoxRows * room_) {}

  void prepare(const T* list, const T* logs, int64_t number) {
    const PoseTile<T> tile(list, number * kPosesInATile, count_,
                           [&](int64_t k) { return logs[k]; });
    const auto& [x, y, heading, half_cosine, half_sine] = tile.poses;
    const V rows[] = {x, y, heading, half_cosine, half_sine, tile.keys};
    for (int k = 0; k < kRows; ++k) rows[k].store(tiles_ + (number * kRows + k) * kPosesInATile);
    const PoseBox<T> box = tile.box();
    const T numbers[] = {box.x,
                         box.y,
                         box.heading,
                         box.half_x,
                         box.half_y,
                         box.half_heading,
                         tile.keys.highest().first()};
    for (int k = 0; k < kBoxRows; ++k) boxes_[k * room_ + number] = numbers[k];
  }

  SE2_INLINE Pose<V> pose(int64_t tile, int k) const {
    const auto at = [&](int row) SE2_LAMBDA { return V(own(tile, row)[k]); };
    return {at(0), at(1), at(2), at(3), at(4)};
  }
  SE2_INLINE T log(int64_t tile, int k) const { return own(tile, 5)[k]; }

  // Gives taker.add(tile) each tile with a term that may lie over taker.floor(). `bounds` is
  // scratch.
  template <class Taker>
  SE2_INLINE void walk(const PoseTile<T>& outputs, const PoseMetric<T>& metric, T* bounds,
                       Taker& taker) const {
    const auto [x, y, heading, half_x, half_y, half_heading] = outputs.box();
    const V none = T(0);
    const PoseBox<V> whole{x, y, heading, half_x, half_y, half_heading};
    const PoseBox<V> middle{x, y, heading, none, none, none};
    int64_t likeliest = 0;
    T best = -kInfinity<T>;
    for (int64_t first = 0; first < room_; first += 16) {
      const auto at = [&](int row) SE2_LAMBDA { return V::load(boxes_ + row * room_ + first); };
      const PoseBox<V> boxes{at(0), at(1), at(2), at(3), at(4), at(5)};
      (at(6) - metric.least_cost(whole, boxes)).store(bounds + first);
      const V likely = at(6) - metric.least_cost(middle, {at(0), at(1), at(2), none, none, none});
      if (!lanes_below(V(best), likely)) continue;
      best = likely.highest().first();
      likeliest = first + __builtin_ctz(~lanes_below(likely, V(best)));
    }
    taker.add(likeliest);
    bounds[likeliest] = -kInfinity<T>;

    const PoseBox<V> each{
        outputs.poses.x, outputs.poses.y, outputs.poses.heading, none, none, none};
    V floor = outputs.where_keyed(taker.floor(), kInfinity<T>), lowest = floor.lowest();
    for (int64_t first = 0; first < room_; first += 16) {
      for (unsigned left = lanes_below(lowest, V::load(bounds + first)); left; left &= left - 1) {
        const int64_t tile = first + __builtin_ctz(left);
        const auto at = [&](int row) SE2_LAMBDA { return V(boxes_[row * room_ + tile]); };
        const PoseBox<V> box{at(0), at(1), at(2), at(3), at(4), at(5)};
        if (!lanes_below(floor, at(6) - metric.least_cost(each, box))) continue;
        taker.add(tile);
        floor = outputs.where_keyed(taker.floor(), kInfinity<T>), lowest = floor.lowest();
      }
    }
  }

 private:
  SE2_INLINE const T* own(int64_t tile, int row) const {
    return tiles_ + (tile * kRows + row) * kPosesInATile;
  }

  const int64_t count_, room_;
  T *const boxes_, *const tiles_;
};

// Calls visit(problem, member, first, inputs, bounds) for each tile of outputs of the plans that
// are awake.
template <class T, class Step, class IsAwake, class Visit>
void for_each_pose_tile(const Step& step, const se2cuda_cpu_context& context, IsAwake is_awake,
                        Visit visit) {
  constexpr int64_t kTilesPerTask = 8;
  const int64_t members = step.output.members, plans = step.output.problems * members;
  const int64_t count = step.logs.width, size = InputTiles<T>::size(count);
  const int64_t room = InputTiles<T>::room(count), outputs = step.output.width;
  const Doubles memory(ceil_div(plans * size * int64_t(sizeof(T)), 8));
  const auto inputs_of = [&](int64_t plan) {
    return InputTiles<T>(reinterpret_cast<T*>(memory.at) + plan * size, count);
  };
  for_each_task<T>(context, plans * room / 16, 200.0 * plans * count, 0, [&](int64_t task, T*) {
    const int64_t plan = task * 16 / room, problem = plan / members, member = plan % members;
    for (int k = 0; k < 16 && is_awake(problem); ++k)
      inputs_of(plan).prepare(field_of<T>(step.others, problem, member),
                              field_of<T>(step.logs, problem, member), task * 16 % room + k);
  });
  const int64_t runs = ceil_div(outputs, kTilesPerTask * kPosesInATile);
  const double work = 30.0 * plans * outputs * smaller<int64_t>(count, 1000);
  for_each_task<T>(context, plans * runs, work, room, [&](int64_t task, T* bounds) {
    const FlushToZero flush;
    const int64_t plan = task / runs, start = task % runs * kTilesPerTask * kPosesInATile;
    const int64_t end = smaller(start + kTilesPerTask * kPosesInATile, outputs);
    for (int64_t first = start; first < end && is_awake(plan / members); first += kPosesInATile)
      visit(plan / members, plan % members, first, inputs_of(plan), bounds);
  });
}

}  // namespace se2cuda::cpu::SE2_ISA
