// `PoseSum`. One launch cuts the inputs into tiles of 16 poses, each with a box and a peak.
//
// In the second, a block owns 16 outputs, and each of its warps takes every fourth input tile, half
// of it to each half of the lanes. A warp first puts a floor under its sums from the tile that
// seems best. It then tests 32 boxes at a time against the lowest floor, and each that passes
// against every lane's own.
#include "common/drivers.hpp"
#include "cuda/formulas.cuh"
#include "cuda/launcher.cuh"
// This needs the formulas.
#include "common/pose_pairs.hpp"

namespace se2cuda::cuda {

using formulas::kPosesInATile, formulas::Move, formulas::Pose, formulas::PoseBox,
    formulas::PoseMetric;

constexpr int kPoseWarps = 4, kPoseThreads = 32 * kPoseWarps, kOwnInputs = kPosesInATile / 2;

template <class T>
struct alignas(8) Input {
  Pose<T> pose;
  T log;
};

template <class T>
struct alignas(16) InputBox {
  PoseBox<T> box;
  T peak;
};

template <class T>
struct PoseJob {
  PoseSum step;
  PoseMetric<T> metric;
  T depth;
  int tiles;           // of the inputs
  Input<T>* inputs;    // [plans, tiles, 16]
  InputBox<T>* boxes;  // [plans, tiles]
};

// One that is absent may hold anything.
template <class T>
SE2_DEVICE Pose<T> load_pose(const T* pose, bool is_present) {
  if (!is_present) return {0, 0, 0, 1, 0};
  return formulas::pose_at<T>(pose[0], pose[1], T(formulas::wrapped_heading(pose[2])));
}

// Of the poses that each half of a warp holds.
template <class T>
SE2_DEVICE PoseBox<T> box_of(const Pose<T>& pose, bool is_present) {
  PoseBox<T> box;
  const auto span = [&](T value, T& middle, T& half) {
    const T low = -warp_max<16>(is_present ? -value : -Number<T>::infinity);
    formulas::set_interval(low, warp_max<16>(is_present ? value : -Number<T>::infinity), middle,
                           half);
  };
  span(pose.x, box.x, box.half_x), span(pose.y, box.y, box.half_y);
  span(pose.heading, box.heading, box.half_heading);
  return box;
}

template <class T>
__global__ void __launch_bounds__(kPoseThreads, 4)
    tile_poses(const __grid_constant__ PoseJob<T> job, int64_t first_block) {
  const PoseSum& step = job.step;
  int64_t plan = first_block + blockIdx.x;
  const int part = take_digit(plan, ceil_div(job.tiles, kPoseThreads / kPosesInATile));
  int64_t problem = plan;
  const int member = take_digit(problem, int(step.output.members));
  if (number_of<T>(step.resting, problem, 0)) return;
  const int64_t place = int64_t(part) * kPoseThreads + threadIdx.x, tile = place / kPosesInATile;
  const T log = place < step.logs.width ? field_of<T>(step.logs, problem, member)[place]
                                        : -Number<T>::infinity;
  const bool is_present = log != -Number<T>::infinity;
  const Pose<T> pose = load_pose(field_of<T>(step.others, problem, member) + 3 * place, is_present);
  const InputBox<T> box{box_of(pose, is_present), warp_max<16>(log)};
  if (tile >= job.tiles) return;
  job.inputs[plan * job.tiles * kPosesInATile + place] = {pose, log};
  if (place % kPosesInATile == 0) job.boxes[plan * job.tiles + tile] = box;
}

// A lane's sum is exp(top) scaled.
template <class T, int means>
struct PoseSums {
  T top, scaled, moments[means ? means : 1];

  SE2_DEVICE void raise(T highest) {
    const T lowering = fast_exp(top - highest);
    top = highest, scaled *= lowering;
#pragma unroll
    for (int k = 0; k < means; ++k) moments[k] *= lowering;
  }
};

template <class T, int means>
class PoseWalk {
 public:
  SE2_DEVICE PoseWalk(const PoseJob<T>& job, int64_t plan, Pose<T> pose, bool is_wanted)
      : job_(job),
        inputs_(job.inputs + plan * job.tiles * kPosesInATile + threadIdx.x / 16 % 2 * kOwnInputs),
        boxes_(job.boxes + plan * job.tiles),
        pose_(pose),
        floor_(is_wanted ? -Number<T>::huge : Number<T>::infinity) {}

  SE2_DEVICE PoseSums<T, means> run(const PoseBox<T>& whole) {
    const int lane = threadIdx.x % 32, warp = threadIdx.x / 32;
    T terms[kOwnInputs];
    const int seed = likeliest({whole.x, whole.y, whole.heading, 0, 0, 0});
    const T first_highest = find_terms(seed, terms);
    if (!warp) add(seed, terms, first_highest);
    raise_floor(first_highest);
#pragma unroll 1
    for (int first = warp; first < job_.tiles; first += kPoseThreads) {
      const int own = first + kPoseWarps * lane;
      const T lowest = -warp_max<16>(-floor_);
      unsigned left =
          __ballot_sync(kWholeWarp, own < job_.tiles && own != seed && bound(own, whole) > lowest);
#pragma unroll 1
      for (; left; left &= left - 1) {
        const int tile = first + kPoseWarps * (__ffs(left) - 1);
        if (!any_lane(bound(tile, {pose_.x, pose_.y, pose_.heading, 0, 0, 0}) > floor_)) continue;
        const T highest = find_terms(tile, terms);
        if (any_lane(highest > floor_)) add(tile, terms, highest), raise_floor(highest);
      }
    }
    return sums_;
  }

 private:
  SE2_DEVICE T bound(int tile, const PoseBox<T>& outputs) const {
    const InputBox<T> input = boxes_[tile];
    return input.peak - job_.metric.least_cost(outputs, input.box);
  }

  SE2_DEVICE int likeliest(const PoseBox<T>& middle) const {
    T best = -Number<T>::infinity;
    int found = 0;
#pragma unroll 2
    for (int tile = threadIdx.x % 32; tile < job_.tiles; tile += 32) {
      InputBox<T> input = boxes_[tile];
      input.box.half_x = input.box.half_y = input.box.half_heading = 0;
      const T likely = input.peak - job_.metric.least_cost(middle, input.box);
      if (likely > best) best = likely, found = tile;
    }
    return warp_reduce(best == warp_max(best) ? found : 0,
                       [](int a, int b) { return larger(a, b); });
  }

  // Returns the largest.
  SE2_DEVICE T find_terms(int tile, T (&terms)[kOwnInputs]) const {
    T highest = -Number<T>::infinity;
#pragma unroll
    for (int k = 0; k < kOwnInputs; ++k) {
      const Input<T> input = inputs_[int64_t(tile) * kPosesInATile + k];
      terms[k] = input.log - Move<T, T>(pose_, input.pose).cost(job_.metric);
      highest = fmax(highest, terms[k]);
    }
    return highest;
  }

  SE2_DEVICE void raise_floor(T highest) {
    highest = fmax(highest, __shfl_xor_sync(kWholeWarp, highest, 16));
    floor_ = fmax(floor_, highest - job_.depth);
  }

  SE2_DEVICE void add(int tile, const T (&terms)[kOwnInputs], T highest) {
    if constexpr (means) {  // which leave no registers to keep the terms in
#pragma unroll 1
      for (int k = 0; k < kOwnInputs; ++k) {
        const Input<T> input = inputs_[int64_t(tile) * kPosesInATile + k];
        const Move<T, T> move(pose_, input.pose);
        const T term = input.log - move.cost(job_.metric);
        sums_.raise(fmax(term, sums_.top));
        const T share = fast_exp(term - sums_.top);
        sums_.scaled += share;
        move.add_moments(job_.metric, input.pose.heading - pose_.heading, share, sums_.moments);
      }
    } else {
      sums_.raise(fmax(highest, sums_.top));
      T total = 0;
#pragma unroll
      for (const T term : terms) total += fast_exp(term - sums_.top);
      sums_.scaled += total;
    }
  }

  const PoseJob<T>& job_;
  const Input<T>* const inputs_;
  const InputBox<T>* const boxes_;
  const Pose<T> pose_;
  T floor_;
  PoseSums<T, means> sums_{-Number<T>::huge, 0, {}};
};

template <class T, int means>
__global__ void __launch_bounds__(kPoseThreads, sizeof(T) == 4 && !means ? 4 : 2)
    pose_sum(const __grid_constant__ PoseJob<T> job, int64_t first_block) {
  const PoseSum& step = job.step;
  auto& parts = shared_memory<PoseSums<T, means>[kPoseThreads]>();
  const int64_t count = step.output.width;
  int64_t plan = first_block + blockIdx.x;
  const int tile = take_digit(plan, int(ceil_div(count, kPosesInATile)));
  int64_t problem = plan;
  const int member = take_digit(problem, int(step.output.members));
  if (number_of<T>(step.resting, problem, 0)) return;
  const int64_t place = int64_t(tile) * kPosesInATile + threadIdx.x % kPosesInATile;
  const bool is_wanted = place < count && (!step.wanted.element_size ||
                                           field_of<T>(step.wanted, problem, member)[place]);
  const Pose<T> pose = load_pose(field_of<T>(step.poses, problem, member) + 3 * place, is_wanted);
  parts[threadIdx.x] = PoseWalk<T, means>(job, plan, pose, is_wanted).run(box_of(pose, is_wanted));
  __syncthreads();
  if (threadIdx.x >= kPosesInATile || place >= count) return;

  PoseSums<T, means> total = parts[threadIdx.x];
#pragma unroll 1
  for (int k = threadIdx.x + kPosesInATile; k < kPoseThreads; k += kPosesInATile) {
    PoseSums<T, means> part = parts[k];
    total.raise(fmax(total.top, part.top)), part.raise(total.top);
    total.scaled += part.scaled;
#pragma unroll
    for (int j = 0; j < means; ++j) total.moments[j] += part.moments[j];
  }
  field_of<T>(step.output, problem, member)[place] =
      is_wanted ? total.top + log(total.scaled) : -Number<T>::infinity;
  const T share = is_wanted ? 1 / fmax(total.scaled, Number<T>::tiny) : 0;
#pragma unroll
  for (int j = 0; j < means; ++j)
    field_of<T>(step.means, problem, member)[j * count + place] = total.moments[j] * share;
}

template <class T>
void perform(const PoseSum& step, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const int64_t plans = step.output.problems * step.output.members;
  const int tiles = int(ceil_div(step.logs.width, kPosesInATile));
  Input<T>* inputs = launcher.workspace<Input<T>>(plans * tiles * kPosesInATile);
  InputBox<T>* boxes = launcher.workspace<InputBox<T>>(plans * tiles);
  const PoseJob<T> job{step, PoseMetric<T>(step), T(step.depth.constant), tiles, inputs, boxes};
  launcher.launch(tile_poses<T>, plans * ceil_div(tiles, kPoseThreads / kPosesInATile),
                  kPoseThreads, job);
  launcher.launch(step.means.element_size ? pose_sum<T, SE2CUDA_POSE_MEANS> : pose_sum<T, 0>,
                  plans * ceil_div(step.output.width, kPosesInATile), kPoseThreads, job);
}

SE2_INSTANTIATE_PERFORM(PoseSum)

}  // namespace se2cuda::cuda
