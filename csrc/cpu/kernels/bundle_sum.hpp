// The separable sum for all pair lists of a bundle at once.
//
// One tile has only a few pairs behind each link, so its loops are short, half empty and hard to
// predict. Here the pairs of all tiles are first sorted by link. Each link is then one long loop of
// full vectors, which holds its matrix in registers and adds each pair to the sum of its own tile.
#pragma once

#include "cpu/kernels/pair_list.hpp"
#include "cpu/kernels/separable_sum.hpp"

namespace se2cuda::cpu::SE2_ISA {

// It sums in the range of W and to the accuracy of T.
template <class W, class T>
class BundleSum {
  using S = Square<W>;
  using V = Vector<W>;

 public:
  BundleSum(const LogJob<T>& job, int64_t item_slice, const SliceTree<T>& item, void* buckets)
      : job_(job),
        links_(job.links + item_slice % job.grid.slices * job.orientations),
        blocks_(item.blocks),
        remainders_(static_cast<const Tile<W>*>(job.remainders) + (item.tiles - job.tiles)),
        inputs_(static_cast<const Tilt<W>*>(job.tilts) + (item.tiles - job.tiles)),
        buckets_(static_cast<Bucket<W>*>(buckets)) {}

  // Makes a tile's sum count from this plane. (x, y) is its centre.
  SE2_INLINE void start(int place, T x, T y, T height, const ListHead& head) {
    outputs_[place] = {{W(x), W(y), W(head.slope_x), W(head.slope_y)}};
    heights_[place] = height;
    S(W(0)).store(sums_[place].value);
  }

  void add(const PairLists<T>& lists) {
    for (int64_t link = 0; link < job_.orientations; ++link) buckets_[link].count = 0;
    const Indices steps = lane_index() * kBundle;
    const Block<T>* const blocks = blocks_;
    Bucket<W>* const buckets = buckets_;
    for (const ListEntry entry : lists) {
      const Block<T>& leaf = blocks[entry.block()];
      Bucket<W>& bucket = buckets[entry.link];
      const int count = bucket.count;
      bucket.count =
          count + append_lanes(entry.bits,
                               Appended{steps + int32_t(entry.pair), bucket.pairs + count},
                               Appended{S::load_converted(leaf.top) - heights_[entry.place()],
                                        bucket.rises + count});
      if (bucket.count > kBucketPairs) empty(entry.link);
    }
    for (int64_t link = 0; link < job_.orientations; ++link)
      if (buckets_[link].count) empty(link);
  }

  // Gives a tile's log-sum, unless it is too far from its plane for the range of the sum.
  SE2_INLINE bool finish(int place, T largest_drop, Tile<T>& value) const {
    const S sum = S::load(sums_[place].value), over = log(sum);
    const W* own = outputs_[place].value;
    (over + (lane_x<W>() * own[2] + lane_y<W>() * own[3]) + heights_[place])
        .store_converted(value.value);
    return (lanes_below(S(-largest_drop), over) & lanes_below(sum, S(kInfinity<W>))) == 0xffff;
  }

 private:
  __attribute__((noinline)) void empty(int64_t link) {
    Bucket<W>& bucket = buckets_[link];
    const Form<W>& form = form_in<W>(links_[link]);
    const int count = bucket.count;
    bucket.count = 0;
    Indices(bucket.pairs[count - 1]).store(bucket.pairs + count);
    S(-kInfinity<W>).store(bucket.rises + count);

    // Each stage is a loop of its own, since one chain of them all would be too long to overlap.
    alignas(64) uint32_t tiles[kListed], places[kListed];  // both times 4, for cheap addresses
    for (int k = 0; k <= count; k += 16) {
      const Indices pairs = Indices::load(bucket.pairs + k);
      pairs.map([](auto pair) SE2_LAMBDA { return pair / kBundle * 4; }).store_converted(tiles + k);
      pairs.map([](auto pair) SE2_LAMBDA { return (pair & (kBundle - 1)) * 4; })
          .store_converted(places + k);
    }
    const W *const inputs = inputs_->value, *const outputs = outputs_->value;
    const W* const remainders = remainders_->value;

    V from[kListed / kLanes<W>][4], to[kListed / kLanes<W>][4];
    for (int k = 0; k < count; k += kLanes<W>) {
      V::load_by_lane(from[k / kLanes<W>], [&](int lane) SE2_LAMBDA {
        __builtin_prefetch(remainders + 4 * int64_t(tiles[k + lane]));
        return inputs + tiles[k + lane];
      });
      V::load_by_lane(to[k / kLanes<W>],
                      [&](int lane) SE2_LAMBDA { return outputs + places[k + lane]; });
    }

    SeparableTerms<W> terms[kListed / kLanes<W>];
    for (int k = 0; k < count; k += kLanes<W>) {
      const V *in = from[k / kLanes<W>], *out = to[k / kLanes<W>];
      const Gradient<W> g(form, W(links_[link].cost), out[0] - in[0], out[1] - in[1]);
      const SeparableTerms<W> own(g.x, g.y, V::load(bucket.rises + k) + g.score, in[2], in[3],
                                  out[2], out[3]);
      // NaN spoils the sum of just that tile.
      for (unsigned wild = own.too_large(W(job_.most_amplitude)); wild; wild &= wild - 1) {
        const int pair = k + __builtin_ctz(wild);
        if (pair < count) sums_[places[pair] / 4].value[0] = W(__builtin_nan(""));
      }
      terms[k / kLanes<W>] = own;
    }

    Series<W> series;
    for (int k = 0; k < count; k += kLanes<W>) series.template set<T>(k, terms[k / kLanes<W>]);

    const Diagonals<W> matrix(form);
    const auto inner = [&](int64_t k) SE2_LAMBDA {
      return S::load(remainders + 4 * int64_t(tiles[k])) * series.inner(k);
    };
    const auto accumulate = [&](int64_t k, S coupled) SE2_LAMBDA {
      W* sum = sums_->value + 4 * int64_t(places[k]);
      (S::load(sum) + coupled * series.outer(k)).store(sum);
    };
    if constexpr (S::parts == 1) {  // three pairs are under way at once, each at its own stage
      S coupled = matrix.times(inner(0)), next = inner(1);
      for (int64_t k = 1; k < count; ++k) {
        const S own = next;
        next = inner(k + 1);
        accumulate(k - 1, coupled);
        coupled = matrix.times(own);
      }
      accumulate(count - 1, coupled);
    } else {
      for (int64_t k = 0; k < count; ++k) accumulate(k, matrix.times(inner(k)));
    }
  }

  const LogJob<T>& job_;
  const Link<T>* const links_;
  const Block<T>* const blocks_;
  const Tile<W>* const remainders_;
  const Tilt<W>* const inputs_;
  Bucket<W>* const buckets_;
  Tile<W> sums_[kBundle];
  Tilt<W> outputs_[kBundle];
  W heights_[kBundle];
};

}  // namespace se2cuda::cpu::SE2_ISA
