// output[i](x) = log sum over all j and y of exp(input[j](y) - Q_(i+j)(x - y) - cost(i - j)).
//
// Each output tile searches for the input tiles that matter to it. A pruned tile may keep a list of
// those that it took, whose sum is the next call's floor, or its answer.
#pragma once

#include "cpu/kernels/bundle_sum.hpp"
#include "cpu/kernels/pair_list.hpp"
#include "cpu/kernels/tile_search.hpp"
#include "cpu/kernels/tile_walk.hpp"

namespace se2cuda::cpu::SE2_ISA {

// Sums the tiles of one output slice, in the order of the walk.
template <class T>
class LogSumTask {
  using S = Square<T>;
  static constexpr T kLargestDrop = 20;  // under a list's plane, before terms could underflow

 public:
  LogSumTask(const LogJob<T>& job, int64_t item_slice, const LogScratch<T>& scratch)
      : job_(job),
        item_(job, item_slice - item_slice % job.grid.slices),
        item_slice_(item_slice),
        across_(ceil_div(job.grid.width, 4)),
        first_tile_(item_slice * across_ * ceil_div(job.grid.height, 4)),
        usual_cut_(usual_cut<T>(job.orientations)),
        buckets_(scratch.buckets),
        lists_(job, item_slice, item_.blocks, scratch.spare_words),
        search_(job, item_slice, item_, scratch) {}

  // Returns the sums of a tile that has no list.
  SE2_INLINE S tile(int64_t x, int64_t y) {
    const T mass = log_mass(x, y), cut = cut_for(mass);
    if (mass == -kInfinity<T>) return mass;
    search_.move_to(x, y);
    return cut > usual_cut_ ? search_.pruned(cut, nullptr) : search_.whole(usual_cut_);
  }

  // Sums the lists of this many tiles, from this step of the slice's walk on.
  void open_bundle(int64_t first, int tiles) {
    lists_.open(job_.pair_lists + (first_tile_ + first) * job_.pair_list_words, tiles);
    for (int place = 0; place < tiles; ++place) is_summed_[place] = false;
    is_done_ = false;
    if (lists_.begin() != lists_.end() && job_.factoring != Factoring::kNone) {
      job_.factoring == Factoring::kInDouble ? sum_bundle<double>(first, tiles)
                                             : sum_bundle<T>(first, tiles);
    }
    if (!is_done_) lists_.start_rewriting();
  }

  // Returns the sums of the next tile of the open bundle.
  SE2_INLINE S tile(int64_t x, int64_t y, int place) {
    const T mass = log_mass(x, y), cut = cut_for(mass);
    if (is_done_) return mass == -kInfinity<T> ? S(mass) : S::load(sums_[place].value);
    if (mass > -kInfinity<T> && cut > usual_cut_) return listed_tile(x, y, cut, place);
    lists_.keep(place);
    return tile(x, y);
  }

 private:
  SE2_INLINE T log_mass(int64_t x, int64_t y) const {
    return job_.log_masses ? job_.log_masses[first_tile_ + y * across_ + x] : 0;
  }
  SE2_INLINE T cut_for(T log_mass) const { return smaller(job_.cut - log_mass, job_.loosest); }

  template <class W>
  __attribute__((noinline)) void sum_bundle(int64_t first, int tiles) {
    BundleSum<W, T> bundle(job_, item_slice_, item_, buckets_);
    T masses[kBundle];
    int64_t y = first / across_, steps = first % across_;
    for (int place = 0; place < tiles; ++place) {
      const int64_t x = column_on_walk(y, steps, across_);
      masses[place] = log_mass(x, y);
      bundle.start(place, T(4 * x + 2), T(4 * y + 2), lists_.height(place), lists_.head(place));
      if (++steps == across_) ++y, steps = 0;
    }
    bundle.add(lists_);
    is_done_ = !job_.searches;
    for (int place = 0; place < tiles; ++place) {
      if (masses[place] == -kInfinity<T>) continue;
      is_summed_[place] = bundle.finish(place, kLargestDrop, sums_[place]);
      is_done_ &= is_summed_[place] && cut_for(masses[place]) > usual_cut_;
    }
  }

  __attribute__((noinline)) S listed_tile(int64_t x, int64_t y, T cut, int place) {
    if (is_summed_[place] && !job_.searches) return lists_.keep(place), S::load(sums_[place].value);
    search_.move_to(x, y);
    const int count = lists_.read(place);
    const bool is_listed = is_summed_[place] || (count && sum_alone(place, count));
    S value = is_listed ? S::load(sums_[place].value) : S(0);
    if (is_listed && !job_.searches) return lists_.keep(place), value;
    lists_.start(is_listed ? count : 0);
    value = is_listed ? search_.renewed(value, cut, lists_) : search_.pruned(cut, &lists_);
    lists_.write(place, T(4 * x + 2), T(4 * y + 2), {value, job_.steepest}, cut);
    return value;
  }

  // Sums a list that is too rough for the separable sum. Returns false if it has lost its sources.
  bool sum_alone(int place, int count) {
    Floor<T> plane;
    plane.height = lists_.height(place);
    plane.slope_x = lists_.head(place).slope_x, plane.slope_y = lists_.head(place).slope_y;
    if (plane.height.first() == -kInfinity<T>) return false;
    const S value = search_.sum_of(lists_.leaves(), count, plane);
    value.store(sums_[place].value);
    return lanes_below(plane.values() - kLargestDrop, value) == 0xffff;
  }

  const LogJob<T>& job_;
  const SliceTree<T> item_;  // of the item's first slice; the others follow it in memory
  const int64_t item_slice_, across_, first_tile_;
  const T usual_cut_;
  void* const buckets_;
  PairLists<T> lists_;
  TileSearch<T> search_;
  bool is_done_ = false;  // whether the lists have answered for the whole bundle
  bool is_summed_[kBundle];
  Tile<T> sums_[kBundle];
};

template <class T>
void log_sum(const LogJob<T>& job, int64_t item_slice, int64_t first_tile_row, int64_t tile_rows,
             const LogScratch<T>& scratch) {
  LogSumTask<T> task(job, item_slice, scratch);
  const int64_t across = ceil_div(job.grid.width, 4), first = first_tile_row * across;
  const int64_t last = smaller(first_tile_row + tile_rows, ceil_div(job.grid.height, 4)) * across;
  int64_t next = first;
  walk_tiles<T>(job, item_slice, first_tile_row, tile_rows, [&](int64_t x, int64_t y) SE2_LAMBDA {
    if (!job.pair_lists) return task.tile(x, y);
    const int place = int((next - first) % kBundle);
    if (!place) task.open_bundle(next, int(smaller<int64_t>(last - next, kBundle)));
    ++next;
    return task.tile(x, y, place);
  });
}

}  // namespace se2cuda::cpu::SE2_ISA
