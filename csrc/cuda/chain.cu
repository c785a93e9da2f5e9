// Runs `Cellwise`, `Restriction` and `Prolongation`, several to a launch if they are small.
//
// A launch costs as much as some thousands of cells do in one block. So while the plans are that
// small, a block takes one plan or one problem through a whole chain of operations, with a barrier
// after each. A larger operation is a chain of its own, cut into parts that fill the device. The
// parts of a sum are then added by a further operation, so there are no atomics.
#include <vector>

#include "common/drivers.hpp"
#include "cuda/cellwise.cuh"
#include "cuda/footprint.cuh"
#include "cuda/launcher.cuh"
#include "cuda/transfers.cuh"

namespace se2cuda::cuda {

constexpr int kMostLinks = 12;  // that fit in the 4 KB of a kernel's parameters
constexpr int kChainThreads = 512, kPartThreads = 256;
constexpr int kMostWorkOfABlock = 1 << 14;  // in evaluations of a formula

template <class T>
struct ChainJob {
  int links, outer_parts, inner_parts;
  Link<T> at[kMostLinks];
};

template <class T>
__global__ void __launch_bounds__(kChainThreads, 1)
    chain(const __grid_constant__ ChainJob<T> job, int64_t first_block) {
  static_assert(sizeof job + sizeof first_block <= 4096);
  auto& totals = shared_memory<T[kChainThreads]>();
  Share share{first_block + blockIdx.x, 0, 0};
  if (job.inner_parts > 1) share.inner_part = take_digit(share.problem, job.inner_parts);
  if (job.outer_parts > 1) share.outer_part = take_digit(share.problem, job.outer_parts);
#pragma unroll 1
  for (int k = 0; k < job.links; ++k) {
    if (k) __syncthreads();
    const Link<T>& link = job.at[k];
    if (link.action < Action::kRestrict) {
      run_cellwise(link, share, totals);
    } else {
      run_transfer(link, share);
    }
  }
}

namespace {

int power_of_two(int64_t least, int most) { return 1 << bits_for(smaller<int64_t>(least, most)); }

// Any of the three operations, before it is cut into blocks.
struct Task {
  Action action;
  Formula formula;
  Extent extent;
  Operand output;
  Arguments inputs;
  TransferShape transfer;
  int work;  // for each cell of the extent

  Task(const Cellwise& step)
      : formula(step.formula),
        extent(extent_of(step)),
        output(step.output),
        inputs(step.arguments),
        transfer{},
        work(1) {
    const bool reduces = extent.reduces_cells || extent.reduces_members;
    action = !reduces ? Action::kStore : step.highest ? Action::kHighest : Action::kSum;
    // A thread finds its operands anew for each cell, which outweighs a few members.
    if (extent.reduces_members) work += 12 / larger<int64_t>(extent.members, 1);
  }
  Task(const Restriction& step) : Task(Action::kRestrict, step.output, step.fine, 5) {
    transfer.pools = step.pools;
  }
  Task(const Prolongation& step) : Task(Action::kProlong, step.output, step.coarse, 4) {
    transfer.extrapolates = step.extrapolates, transfer.adds = step.adds;
  }

  // The owners for whom it is small enough.
  int owners() const {
    const int64_t of_plan = work * extent.cells;
    return (of_plan * extent.members <= kMostWorkOfABlock ? kProblem : 0) |
           (of_plan <= kMostWorkOfABlock && !extent.reduces_members ? kPlan : 0);
  }

  // For blocks that each take this many members and cells, with at most this many threads.
  template <class T>
  Link<T> link(int members, int cells, int threads) const {
    const auto strided = [&](const Operand& x) {
      Strided<T> found{static_cast<T*>(x.data), x.problem_stride, x.member_stride, cells_of(x) > 1,
                       T(x.constant)};
      if (extent.reduces_members) std::swap(found.outer_stride, found.inner_stride);
      return found;
    };
    // Neighbouring threads take neighbouring cells. Each has a few evaluations, if there are many.
    const int at_once = action < Action::kRestrict ? kAtOnce<T> : 1;
    int across = power_of_two(cells, threads), down;
    if (extent.reduces_members) {
      down = power_of_two(ceil_div(members, at_once), threads / across);
    } else {
      across = smaller(across, larger(power_of_two(ceil_div(cells, at_once), threads), 32));
      while (across > 32 && threads / across < members) across /= 2;
      down = power_of_two(members, threads / across);
    }
    const Axis of_members{extent.members, members, bits_for(across), down};
    const Axis of_cells{extent.cells, cells, 0, across};

    Link<T> link{action, formula, of_members, of_cells, strided(output), {}, transfer};
    if (extent.reduces_members) std::swap(link.outer, link.inner);
    for (int k = 0; k < inputs.count; ++k) link.inputs[k] = strided(inputs.at[k]);
    return link;
  }

 private:
  Task(Action action, const Operand& output, const Operand& input, int work)
      : action(action),
        formula{},
        extent{output.problems, output.members, cells_of(output), false, false},
        output(output),
        inputs{1, {input}},
        transfer{{int(output.height), int(output.width)},
                 {int(input.height), int(input.width)},
                 false,
                 false,
                 false},
        work(work) {}
};

template <class T>
class Chain {
 public:
  explicit Chain(const se2cuda_cuda_context& context)
      : launcher_(context), enough_(launcher_.blocks_to_fill()) {}

  void add(const Task& task) {
    const Extent& extent = task.extent;
    if (!extent.problems || !task.output.members) return;
    if (!task.owners()) return finish(), launch_in_parts(task);
    std::vector<Footprint> touched{{task.output, extent.problems, extent.members, true}};
    for (int k = 0; k < task.inputs.count; ++k)
      if (task.inputs.at[k].element_size)
        touched.emplace_back(task.inputs.at[k], extent.problems, extent.members, false);

    int owners = owners_ & task.owners();
    for (const Footprint& earlier : touched_)
      for (const Footprint& own : touched) owners &= earlier.safe_owners(own);
    if (!owners || tasks_.size() == kMostLinks ||
        (!tasks_.empty() && tasks_[0].extent.problems != extent.problems))
      finish(), owners = task.owners();
    owners_ = owners;
    tasks_.push_back(task);
    touched_.insert(touched_.end(), touched.begin(), touched.end());
  }

  void finish() {
    if (tasks_.empty()) return;
    const bool by_plan = owners_ & kPlan;
    ChainJob<T> job{int(tasks_.size()), 1, 1, {}};
    for (const Task& task : tasks_)
      if (by_plan) job.outer_parts = larger(job.outer_parts, int(task.extent.members));
    const int64_t blocks = tasks_[0].extent.problems * job.outer_parts;
    const int most_threads = blocks > enough_ ? kPartThreads : kChainThreads;
    int threads = 0;
    for (int k = 0; k < job.links; ++k) {
      const Extent& extent = tasks_[k].extent;
      const int members = by_plan ? 1 : int(extent.members);
      job.at[k] = tasks_[k].template link<T>(members, int(extent.cells), most_threads);
      threads = larger(threads, job.at[k].threads());
    }
    launcher_.launch(chain<T>, blocks, threads, job);
    tasks_.clear(), touched_.clear(), owners_ = kProblem | kPlan;
  }

 private:
  void launch_in_parts(Task task) {
    const auto [problems, members, cells, reduces_members, reduces_cells] = task.extent;
    // A block has one to eight rounds of work, by how much there is.
    constexpr int kRound = kAtOnce<T> * kPartThreads;
    const int64_t rounds = problems * members * cells * task.work / (enough_ * kRound);
    const int work = power_of_two(rounds, 8) * kRound;
    int own_members = 1, own_cells = power_of_two(work / task.work, work);
    if (reduces_members) {
      own_cells = power_of_two(cells, larger(work / power_of_two(members * task.work, work), 32));
      if (members > kAtOnce<T>) own_cells = smaller(own_cells, kPartThreads);
      own_members = int(smaller<int64_t>(members, kMostWorkOfABlock / own_cells));
    }
    const int64_t member_parts = members ? ceil_div(members, own_members) : 1;
    const int64_t cell_parts = ceil_div(cells, own_cells);

    const Operand output = task.output;
    const int64_t parts = reduces_members ? member_parts : reduces_cells ? cell_parts : 1;
    if (parts > 1) {
      const int64_t rows = reduces_members ? parts : members, row = reduces_members ? cells : parts;
      T* sums = launcher_.workspace<T>(problems * rows * row);
      task.output = {sums, sizeof(T), problems, rows, 1, 1, row, rows * row, row, 0};
    }
    const ChainJob<T> job{1,
                          int(reduces_members ? cell_parts : member_parts),
                          int(reduces_members ? member_parts : cell_parts),
                          {task.link<T>(own_members, own_cells, kPartThreads)}};
    launcher_.launch(chain<T>, problems * member_parts * cell_parts, job.at[0].threads(), job);
    if (parts > 1)
      add(Cellwise{Formula::same, output, {1, {task.output}}, task.action == Action::kHighest});
  }

  Launcher launcher_;
  const int64_t enough_;
  std::vector<Task> tasks_;
  std::vector<Footprint> touched_;
  int owners_ = kProblem | kPlan;
};

}  // namespace

#define SE2_DEFINE_PERFORM(Operation)                           \
  template <class T>                                            \
  void perform(const Operation& step, const Context& context) { \
    Chain<T> alone(context);                                    \
    alone.add(step), alone.finish();                            \
  }                                                             \
  SE2_INSTANTIATE_PERFORM(Operation)
SE2_DEFINE_PERFORM(Cellwise)
SE2_DEFINE_PERFORM(Restriction)
SE2_DEFINE_PERFORM(Prolongation)

}  // namespace se2cuda::cuda

se2cuda_status se2cuda::run_chained(const Chainable* const* steps, size_t count,
                                    const se2cuda_cuda_context* context) {
  const int64_t size = element_size(*steps[0]);
  return guarded(size == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64, [&](auto zero) {
    require(size == sizeof zero, "the output must hold float32 or float64");
    cuda::Chain<decltype(zero)> chain(*context);
    for (size_t k = 0; k < count; ++k)
      std::visit([&](const auto& step) { validate(step), chain.add(step); }, *steps[k]);
    chain.finish();
  });
}
