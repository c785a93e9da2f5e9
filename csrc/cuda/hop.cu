// The hop of common/hop.hpp. A first launch takes each position out of logs. In the second, a
// thread holds a few positions by one group of orientations. No clear tap leaves the grid, so a
// slice is one long line, and a tap is a shift along it. A tap that is not clear reads the thread's
// own position, with a factor of zero.
#include "common/drivers.hpp"
#include "common/hop.hpp"
#include "cuda/device.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda {

constexpr int kHopThreads = 128;

template <class T>
struct HopJob {
  Hop step;
  HopTables<T> tables;
  int area;
  T *tops, *masses;  // [plans, area] and [plans, slices, area]

  SE2_DEVICE T* field(const Operand& x, int64_t plan) const {
    return field_of<T>(x, plan / step.output.members, plan % step.output.members);
  }
  SE2_DEVICE T after(int slice, int position) const {
    return tables.after[int64_t(slice) * area + position];
  }
  SE2_DEVICE T entering(const T* logs, int slice, int position) const {
    const int64_t cell = int64_t(slice) * area + position;
    const T sum = logs[cell] + tables.before[cell];
    return sum == sum ? sum : Number<T>::infinity;
  }
  SE2_DEVICE int shift(int tap) const {
    return tables.dy(tap) * int(step.output.width) + tables.dx(tap);
  }
  SE2_DEVICE bool is_clear(int tap, int position) const {
    return tables.clear[int64_t(tap / 32) * area + position] >> tap % 32 & 1;
  }

  // The integral of a plane over half of a clear tap's segment, from this end in this direction.
  SE2_DEVICE T half_way(int tap, const T* end, int direction) const {
    const int32_t* crossed = tables.crossed(tap);
    T sum = 0;
#pragma unroll 1
    for (int k = 0; k < crossed[0]; ++k) {
      const int away = crossed[1 + 2 * k] * int(step.output.width) + crossed[2 + 2 * k];
      sum += end[direction * away] * tables.shares(tap)[k];
    }
    return sum;
  }
  SE2_DEVICE T toll(int tap, int position) const {
    if (!tables.tolls) return 0;
    const T* near = tables.tolls + position;
    return half_way(tap, near, 1) + half_way(tap, near + shift(tap), -1);
  }
  SE2_DEVICE T surcharge(int tap, int slice, int end, int direction) const {
    if (!tables.surcharges) return 0;
    return half_way(tap, tables.surcharges + int64_t(slice) * area + end, direction);
  }
};

// The square of the half power is raised with no rounding of the exponent.
template <class T>
constexpr T kHalfHopRoom = T(sizeof(T) == 4 ? 0x1p17 : 0x1p166);
static_assert(kHopRoom<float> == 2 * 17 && kHopRoom<double> == 2 * 166);

template <class T>
SE2_DEVICE T raised(T logs, T top) {
  const T root = fast_exp(fmin(logs - fmax(top, -Number<T>::huge), T(0)) / 2) * kHalfHopRoom<T>;
  return root * root;
}

template <class T>
__global__ void __launch_bounds__(kHopThreads, kLeastBlocks<T>)
    enter_hop(const __grid_constant__ HopJob<T> job, int64_t first_block) {
  int64_t plan = first_block + blockIdx.x;
  const int position =
      take_digit(plan, ceil_div(job.area, kHopThreads)) * kHopThreads + threadIdx.x;
  if (position >= job.area) return;
  const T* logs = job.field(job.step.logs, plan);
  T top = -Number<T>::infinity;
  for (int j = 0; j < job.tables.slices; ++j) top = fmax(top, job.entering(logs, j, position));
  job.tops[plan * job.area + position] = top;
  if (job.tables.surcharges) return;
  for (int j = 0; j < job.tables.slices; ++j)
    job.masses[(plan * job.tables.slices + j) * job.area + position] =
        raised(job.entering(logs, j, position), top);
}

template <class T>
SE2_DEVICE T term_by_term(const HopJob<T>& job, const T* logs, int output, int position) {
  const HopTables<T>& tables = job.tables;
  T best = -Number<T>::huge, total = 0;
#pragma unroll 1
  for (int tap = 0; tap < tables.taps; ++tap) {
    if (!job.is_clear(tap, position)) continue;
    const T* gains = tables.gains + tables.place(tap) + output;
    const T paid = job.toll(tap, position) + job.surcharge(tap, output, position, 1);
    const int other = position + job.shift(tap);
    if (paid == Number<T>::infinity) continue;
#pragma unroll 1
    for (int j = 0; j < tables.slices; ++j) {
      const T term = job.entering(logs, j, other) - job.surcharge(tap, j, other, -1) - paid +
                     gains[j * tables.row()];
      const T lesser = fast_exp(-fabs(term - best));
      total = term > best ? total * lesser + 1 : total + lesser;
      best = fmax(best, term);
    }
  }
  return log(total) + best;
}

template <class T, int count, bool is_surcharged>
__global__ void __launch_bounds__(kHopThreads, kLeastBlocks<T>)
    hop(const __grid_constant__ HopJob<T> job, int64_t first_block) {
  constexpr T kNothing = -Number<T>::infinity;
  const HopTables<T>& tables = job.tables;
  int64_t plan = first_block + blockIdx.x;
  const int group = take_digit(plan, tables.groups);
  const int first =
      take_digit(plan, ceil_div(job.area, count * kHopThreads)) * count * kHopThreads + threadIdx.x;
  const T *tops = job.tops + plan * job.area,
          *masses = job.masses + plan * tables.slices * job.area;
  const auto position = [&](int p) { return smaller(first + p * kHopThreads, job.area - 1); };
  unsigned wanted = 0;
  const auto seen = [&](int tap, int p) {
    if (!(wanted >> p & 1 && job.is_clear(tap, position(p)))) return kNothing;
    const T toll = job.toll(tap, position(p));
    return toll < -kNothing ? tops[position(p) + job.shift(tap)] + tables.peaks[tap] - toll
                            : kNothing;
  };

  // With one position to a thread, only a clear tap is live.
  static_assert(!is_surcharged || count == 1);
  const T* logs = job.field(job.step.logs, plan);
  const auto surcharged = [&](int tap, int j) {
    const int other = position(0) + job.shift(tap);
    return raised(job.entering(logs, j, other) - job.surcharge(tap, j, other, -1), tops[other]);
  };

  T levels[count], totals[kHopGroup][count] = {};
#pragma unroll
  for (int p = 0; p < count; ++p) {
    levels[p] = kNothing;
    wanted |= unsigned(!tables.wanted || tables.wanted[position(p)]) << p;
  }
  const int taps = wanted ? tables.taps : 0;
#pragma unroll 1
  for (int tap = 0; tap < taps; ++tap) {
#pragma unroll
    for (int p = 0; p < count; ++p) levels[p] = fmax(levels[p], seen(tap, p));
  }

#pragma unroll 1
  for (int tap = 0; tap < taps; ++tap) {
    const int32_t* sources = tables.sources(tap, group);
    T own[count], factors[count], sums[kHopGroup][count] = {};
    const T* cells[count];
    bool is_live = false;
#pragma unroll
    for (int p = 0; p < count; ++p) {
      own[p] = seen(tap, p);
      factors[p] = raised(own[p], levels[p]);
      cells[p] = masses + position(p) + (own[p] > kNothing ? job.shift(tap) : 0);
      is_live |= factors[p] > 0;
    }
    if (!is_live) continue;
    const T* weights = tables.weights + tables.place(tap) + group * kHopGroup;
#pragma unroll 2
    for (int n = 1; n <= sources[0]; ++n) {
      const int j = sources[n];
      const Quad<T> quad = *reinterpret_cast<const Quad<T>*>(weights + j * tables.row());
#pragma unroll
      for (int p = 0; p < count; ++p) {
        const T sample = is_surcharged ? surcharged(tap, j) : cells[p][int64_t(j) * job.area];
#pragma unroll
        for (int k = 0; k < kHopGroup; ++k) sums[k][p] += quad.at[k] * sample;
      }
    }
#pragma unroll
    for (int k = 0; k < kHopGroup * count; ++k) {
      T factor = factors[k % count];
      if constexpr (is_surcharged) {
        const int i = smaller(group * kHopGroup + k, tables.slices - 1);
        factor = raised(own[0] - job.surcharge(tap, i, position(0), 1), levels[0]);
      }
      totals[k / count][k % count] += sums[k / count][k % count] * factor;
    }
  }

  T* output = job.field(job.step.output, plan);
  unsigned doubtful = 0;
#pragma unroll
  for (int k = 0; k < kHopGroup * count; ++k) {
    const int i = group * kHopGroup + k / count, at = first + k % count * kHopThreads;
    if (i >= tables.slices || at >= job.area) continue;
    constexpr T kLowering = 1 / (kHalfHopRoom<T> * kHalfHopRoom<T> * kHalfHopRoom<T>);
    const T total = totals[k / count][k % count], level = levels[k % count];
    const T after = job.after(i, at), found = 2 * log(sqrt(total) * kLowering) + level + after;
    output[int64_t(i) * job.area + at] = level < -kNothing ? found : level - level;
    doubtful |= unsigned(total < tables.trusted && fabs(level) < -kNothing && after > kNothing)
                << k;
  }
#pragma unroll 1
  for (; doubtful; doubtful &= doubtful - 1) {
    const int k = __ffs(doubtful) - 1;
    const int i = group * kHopGroup + k / count, at = first + k % count * kHopThreads;
    output[int64_t(i) * job.area + at] = term_by_term(job, logs, i, at) + job.after(i, at);
  }
}

template <class T>
void perform(const Hop& step, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const Operand& output = step.output;
  const int64_t plans = output.problems * output.members, area = output.height * output.width;
  const HopJob<T> job{step, tables_of<T>(step), int(area), launcher.workspace<T>(plans * area),
                      launcher.workspace<T>(plans * cells_of(output))};
  launcher.launch(enter_hop<T>, plans * ceil_div(area, kHopThreads), kHopThreads, job);
  const auto blocks = [&](int count) {
    return plans * job.tables.groups * ceil_div(area, count * kHopThreads);
  };
  if (job.tables.surcharges) {
    launcher.launch(hop<T, 1, true>, blocks(1), kHopThreads, job);
  } else if (blocks(4) >= launcher.blocks_to_fill()) {
    launcher.launch(hop<T, 4, false>, blocks(4), kHopThreads, job);
  } else {
    launcher.launch(hop<T, 1, false>, blocks(1), kHopThreads, job);
  }
}

SE2_INSTANTIATE_PERFORM(Hop)

}  // namespace se2cuda::cuda
