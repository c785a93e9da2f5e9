// output[i](x) = log sum over all j and y of exp(input[j](y) - Q_(i+j)(x - y) - cost(i - j)).
//
// A warp owns an output tile. It first sums some likely input tiles, to put a floor under the
// answer. Then it walks the trees of all input slices, testing two blocks of nodes at a time
// against that floor. Tiles that may matter are compacted into a queue, and summed 32 at a time.
// The bounds of skipped nodes are added up; if together they could matter, the walk is done again
// with a cut that makes this impossible. A pruned tile has a higher cut, and no second walk. It
// may keep a list of the tiles that it took, whose sum is the next call's floor, or its answer.
#pragma once

#include "cuda/bounds.cuh"
#include "cuda/pair_list.cuh"
#include "cuda/tile_sum.cuh"

namespace se2cuda::cuda {

template <class T>
constexpr int kLogWarps = sizeof(T) == 4 ? 4 : 2;

template <class T>
struct LogStorage {
  TileSum<T> sum;
  // The stack holds blocks, by their first node. It is sorted by level, and one step adds to a
  // level only once it is empty.
  PackedNode stack[32 * (kMaxLevels - 1)], queue[64];
};

template <class T, bool factored>
class TileWalk {
 public:
  SE2_DEVICE TileWalk(const LogJob<T>& job, LogStorage<T>& storage, int64_t item, int output, int x,
                      int y, PairList pairs)
      : job_(job),
        storage_(storage),
        trees_(job.trees_from(item * job.slices)),
        output_(output),
        x_(x),
        y_(y),
        lane_(threadIdx.x % 32),
        orientations_(job.orientations),
        pairs_(pairs) {}

  // Of cell lane % 16.
  SE2_DEVICE T value(T log_mass) {
    if (any_lane(log_mass == -Number<T>::infinity)) return log_mass;
    T peak = -Number<T>::infinity;
    for (int slice = lane_; slice < job_.slices; slice += 32)
      peak = max_keeping_nan(peak, trees_.planes[(slice + 1) * job_.nodes - 1].peak);
    peak = warp_reduce(peak, [](T a, T b) { return max_keeping_nan(a, b); });
    // Every cell reaches every other, so one NaN or +inf decides the whole field.
    if (any_lane(!(fabs(peak) < Number<T>::infinity))) return peak;

    const T first_cut = fmax(fmin(job_.cut - log_mass, job_.loosest), job_.usual_cut);
    T answer = 0;
    if (first_cut == job_.usual_cut) pairs_.close();
    const bool listed = pairs_.start_reading();
    const bool reuses = any_lane(listed && !job_.searches && pairs_.is_complete());
    if (!listed) enqueue_seeds();
    // One loop for the seeds and both walks, so that the long code of the sum exists once.
#pragma unroll 1
    for (int pass = 0; pass < 3; ++pass) {
      storage_.sum.clear(lane_);
      const T cut = pass == 1 ? first_cut : job_.safe_cut;
      next_root_ = pass ? 0 : orientations_;
      if (pass) first_level_ = first_level(peak);
      const bool is_answer = reuses && !pass;  // so that no floor is needed
      float settled = skipped_ = 0;            // of this lane's cell, as a share of the floor
      for (bool more = true; more;) {
        while (queued_ < 32 && pairs_.has_unread()) enqueue_listed();
        while (queued_ < 32 && (stacked_ || push_roots())) expand(cut);
        const bool surprised = sum_queued();
        more = queued_ || stacked_ || next_root_ < orientations_ || pairs_.has_unread();
        if (more && (is_answer || !surprised)) continue;
        answer = storage_.sum.value(lane_);
        if (is_answer && !any_lane(answer == -Number<T>::infinity)) return answer;
        const Plane<T> fitted = fit_floor(answer, job_.steepest);
        if (!any_lane(fitted.top > floor_.top)) continue;
        settled =
            (settled + warp_sum(skipped_)) * fast_exp(float(at_cell(floor_) - at_cell(fitted)));
        floor_ = fitted, skipped_ = 0;
      }
      const float share =
          (settled + warp_sum(skipped_)) * fast_exp(float(at_cell(floor_) - answer));
      if (pass && !any_lane(first_cut == job_.usual_cut && !(share <= 64 * Number<T>::epsilon)))
        break;
    }
    pairs_.finish_noting(lane_);
    return answer;
  }

 private:
  SE2_DEVICE int slice_of(Node node) const {
    const int source = node.source();
    return source < job_.slices ? source : source - job_.slices;
  }
  SE2_DEVICE const Form<T>& form_of(Node node) const {
    const int sum = output_ + node.source();
    return job_.forms[sum < orientations_ ? sum : sum - orientations_];
  }
  SE2_DEVICE T cost_of(Node node) const {
    return job_.forms[abs(output_ - node.source())].turn_cost;
  }
  SE2_DEVICE Plane<T> plane_of(Node node) const {
    return job_.plane_or_empty(trees_, slice_of(node), node.level(), node.x, node.y);
  }
  SE2_DEVICE Node root(int k) const {
    const int turned = output_ + nearest_turn(k), source = turned + (turned < 0) * orientations_;
    return Node::at(job_.root_level, source - (source >= orientations_) * orientations_, 0, 0);
  }

  SE2_DEVICE T at_cell(Plane<T> plane) const {
    return plane.top + plane.slope_x * column_of<T>(lane_) + plane.slope_y * row_of<T>(lane_);
  }

  // The lowest level on which the block around the output tile holds all that can matter.
  SE2_DEVICE int first_level(T peak) const {
    const T lowest = floor_.top - T(1.5) * (fabs(floor_.slope_x) + fabs(floor_.slope_y));
    int level = smaller(1, job_.root_level - 1);
    while (level < job_.root_level - 1 &&
           any_lane(!holds_all(level, job_.flattest, peak - lowest - job_.cell_cut)))
      ++level;
    return level;
  }

  SE2_DEVICE Node around(int source) const {
    const auto corner = [this](int tile, int nodes) {
      return larger(smaller((((2 * tile >> 2 * first_level_) + 1) >> 1) - 2, nodes - 4), 0);
    };
    return Node::at(first_level_, source, corner(x_, job_.nodes_x(first_level_)),
                    corner(y_, job_.nodes_y(first_level_)));
  }

  SE2_DEVICE T bound(Node node, Plane<T> plane, Plane<T> floor) const {
    const int side = 4 << 2 * node.level();
    return excess(plane, floor, form_of(node), cost_of(node),
                  T(4 * x_ + 2 - node.x * side - side / 2),
                  T(4 * y_ + 2 - node.y * side - side / 2), node.level());
  }

  // Appends the nodes of the lanes that ask for it, in lane order.
  SE2_DEVICE void append(PackedNode* list, int& count, Node node, bool asks) const {
    const unsigned lanes = __ballot_sync(kWholeWarp, asks);
    if (asks) list[count + __popc(lanes & ((1u << lane_) - 1))] = node;
    count += __popc(lanes);
    __syncwarp();
  }

  // Those near the output tile, and those under the highest bounds, in the nearest slice with mass.
  SE2_DEVICE void enqueue_seeds() {
    int k = 0;
    while (plane_of(root(k)).top == -Number<T>::infinity) ++k;
    Node node = root(k);
    while (node.level() > 1) {
      const Node child = node.child(lane_ % 16);
      const Plane<T> plane = plane_of(child);
      const T score = plane.top == -Number<T>::infinity
                          ? plane.top
                          : fmax(bound(child, plane, {0, 0, 0, 0}), -Number<T>::huge);
      node = node.child(__ffs(__ballot_sync(kWholeWarp, score == warp_max<16>(score))) - 1);
    }
    const Node near = Node::at(0, node.source(), x_ + lane_ % 4 - 1, y_ + lane_ / 4 - 1);
    const Node seed = lane_ < 16 ? near : node.child(lane_ - 16);
    // A tile that counted twice would lift the floor above the answer.
    const bool twice = lane_ < 16 && near.x >> 2 == node.x && near.y >> 2 == node.y;
    append(storage_.queue, queued_, seed, !twice && plane_of(seed).top > -Number<T>::infinity);
  }

  // A tile that has since become empty adds nothing.
  SE2_DEVICE void enqueue_listed() {
    Node tile{};
    const bool listed = pairs_.read(lane_, tile);
    append(storage_.queue, queued_, tile, listed);
  }

  // The nearest orientation ends up on top.
  SE2_DEVICE bool push_roots() {
    const int count = smaller(orientations_ - next_root_, 32);
    if (lane_ < count)
      storage_.stack[count - 1 - lane_] = around(root(next_root_ + lane_).source());
    __syncwarp();
    next_root_ += count;
    stacked_ = count;
    return count;
  }

  SE2_DEVICE void expand(T cut) {
    const int place = stacked_ - 2 + lane_ / 16;
    const Node node = storage_.stack[larger(place, 0)].unpacked().member(lane_ % 16);
    stacked_ = larger(stacked_ - 2, 0);
    __syncwarp();
    const Plane<T> plane = plane_of(node);
    const bool occupied = place >= 0 && plane.top > -Number<T>::infinity;
    const T log_share = bound(node, plane, floor_);
    const bool negligible = log_share < cut;
    if (occupied && negligible) skipped_ += fast_exp(float(log_share));
    append(storage_.stack, stacked_, node.first_child(), occupied && !negligible && node.level());
    const bool taken = occupied && !negligible && !node.level();
    append(storage_.queue, queued_, node, taken);
    pairs_.note(lane_, node, taken);
  }

  // Returns whether a term lay so far above the floor that raising it will pay.
  SE2_DEVICE bool sum_queued() {
    const int count = smaller(queued_, 32);
    queued_ -= count;
    T score = -Number<T>::infinity;
    if (lane_ < count) {
      const Node tile = storage_.queue[queued_ + lane_].unpacked();
      score = storage_.sum.template add<factored>(
          lane_, job_.tile(trees_, slice_of(tile), tile.x, tile.y), form_of(tile), cost_of(tile),
          T(4 * (x_ - tile.x)), T(4 * (y_ - tile.y)));
    }
    __syncwarp();
    return any_lane(score > floor_.top + 6);
  }

  const LogJob<T>& job_;
  LogStorage<T>& storage_;
  const Trees<T> trees_;
  const int output_, x_, y_, lane_, orientations_;
  PairList pairs_;
  int stacked_ = 0, queued_ = 0, next_root_ = 0, first_level_ = 0;
  float skipped_ = 0;
  Plane<T> floor_{-Number<T>::huge, 0, 0, 0};
};

template <class T, bool factored>
__global__ void __launch_bounds__(32 * kLogWarps<T>, 3)
    log_sum(const __grid_constant__ LogJob<T> job, int64_t first_block) {
  auto& storage = shared_memory<LogStorage<T>[kLogWarps<T>]>()[threadIdx.x / 32];
  int64_t item = (first_block + blockIdx.x) * kLogWarps<T> + threadIdx.x / 32;
  if (item >= job.item_slices * job.nodes_on(0)) return;
  const T log_mass = job.log_masses ? job.log_masses[item] : 0;
  const PairList pairs(job.pair_lists ? job.pair_lists + item * job.pair_list_words : nullptr,
                       job.list_layout);
  const int tile_x = take_digit(item, job.nodes_x(0)), tile_y = take_digit(item, job.nodes_y(0));
  if (job.resting.covers(item)) return;
  const int output = take_digit(item, job.slices);
  const T value =
      TileWalk<T, factored>(job, storage, item, output, tile_x, tile_y, pairs).value(log_mass);
  const int lane = threadIdx.x % 32, y = 4 * tile_y + lane / 4, x = 4 * tile_x + lane % 4;
  if (lane < 16 && y < job.height && x < job.width)
    job.output[((item * job.slices + output) * job.height + y) * job.width + x] = value;
}

}  // namespace se2cuda::cuda
