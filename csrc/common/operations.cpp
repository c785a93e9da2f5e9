// Checks that the operands of an operation fit one another, since the kernels trust them.
#include "common/operations.hpp"

#include "common/hop.hpp"
#include "common/quasi_newton.hpp"
#include "common/status.hpp"

namespace se2cuda {
namespace {

#define SE2_ARITY(name, arity) arity,
constexpr int kArities[] = {SE2_FORMULAS(SE2_ARITY)};

void broadcast(int64_t& size, int64_t other) {
  require(size == other || size == 1 || other == 1, "the operands do not broadcast");
  if (size == 1) size = other;
}

void require_same_plans(const Operand& a, const Operand& b) {
  require(a.element_size == b.element_size, "the operands must have one type");
  require(a.problems == b.problems && a.members == b.members && a.slices == b.slices,
          "both grids must have the same problems, members and slices");
}

void require_coarser(const Operand& coarse, const Operand& fine, int64_t step) {
  require_same_plans(coarse, fine);
  const auto suits = [step](int64_t few, int64_t many) {
    return few == ceil_div(many, step) || (step == 2 && few == many);
  };
  require(suits(coarse.height, fine.height) && suits(coarse.width, fine.width),
          "the coarse grid does not suit the fine one");
}

// Whether an operand is so many rows of this width for each plan of the output, or is shared.
bool has_rows(const Operand& x, const Operand& output, int64_t height, int64_t width,
              bool may_be_shared) {
  const auto suits = [&](int64_t size, int64_t own) {
    return size == own || (may_be_shared && size == 1);
  };
  return x.element_size == output.element_size && suits(x.problems, output.problems) &&
         suits(x.members, output.members) && x.slices == 1 && x.height == height &&
         x.width == width;
}

template <class Step>
void require_pose_sets(const Step& step) {
  const Operand& output = step.output;
  require(output.width > 0 && step.logs.width > 0, "a set must have poses");
  require(larger(output.width, step.logs.width) < 1 << 30, "a set must have under 2^30 poses");
  require(output.slices == 1 && has_rows(step.poses, output, output.width, 3, true) &&
              has_rows(step.logs, output, 1, step.logs.width, true) &&
              has_rows(step.others, output, step.logs.width, 3, true),
          "the poses do not fit their fields");
  require(step.along.constant >= 0 && step.across.constant >= 0 && step.turn.constant >= 0,
          "along, across and turn must not be negative or NaN");
}

}  // namespace

Extent extent_of(const Cellwise& step) {
  const Operand& output = step.output;
  int64_t problems = output.problems, members = output.members, cells = cells_of(output);
  for (int k = 0; k < step.arguments.count; ++k) {
    const Operand& x = step.arguments.at[k];
    broadcast(problems, x.problems), broadcast(members, x.members), broadcast(cells, cells_of(x));
  }
  return {problems, members, cells, members != output.members, cells != cells_of(output)};
}

void validate(const Cellwise& step) {
  require(step.arguments.count == kArities[int(step.formula)],
          "the formula takes another number of arguments");
  for (int k = 0; k < step.arguments.count; ++k) {
    const int64_t size = step.arguments.at[k].element_size;
    require(!size || size == step.output.element_size, "the operands must have one type");
  }
  const Extent extent = extent_of(step);
  require(extent.cells > 0, "a field must have cells");
  require(
      extent.problems == step.output.problems && !(extent.reduces_members && extent.reduces_cells),
      "a formula is reduced over the members or over the cells, and nothing else");
}

void validate(const Rescaling& step) {
  const Operand& scaling = step.output;
  const auto fits = [&](const Operand& x, int64_t members, int64_t cells) {
    return x.element_size == scaling.element_size && x.problems == scaling.problems &&
           x.members == members && cells_of(x) == cells;
  };
  const auto may_fit = [&](const Operand& x, int64_t members, int64_t cells) {
    return !x.element_size || fits(x, members, cells);
  };
  const int64_t members = scaling.members, cells = cells_of(scaling);
  require(fits(step.log_convolved, members, cells) &&
              (fits(step.target, members, cells) || fits(step.target, 1, cells)) &&
              fits(step.error, members, ceil_div(cells, SE2CUDA_CELLS_PER_ERROR)) &&
              may_fit(step.factor, members, 1) && may_fit(step.mean_weights, members, 1) &&
              may_fit(step.omega, 1, 1),
          "the operands do not fit the scaling");
  require(
      !step.mean_weights.element_size || !(step.factor.element_size || step.target.member_stride),
      "a shared target takes no factor and no stride over members");
}

void validate(const Restriction& step) {
  require_coarser(step.output, step.fine, step.pools ? 4 : 2);
}

void validate(const Prolongation& step) { require_coarser(step.coarse, step.output, 2); }

void validate(const QuasiNewtonStep& step) {
  const Operand& x = step.output;
  const auto fits = [&](const Operand& other, int64_t members, int64_t cells) {
    return other.element_size == x.element_size && other.problems == x.problems &&
           other.members == members && cells_of(other) == cells;
  };
  const Rows rows(step);
  require(rows.slots > 0 && rows.slots <= kLongestHistory && x.members == 1 &&
              fits(step.history, rows.base + 1, cells_of(x)),
          "the history does not fit the point");
  require(fits(step.products, 1, rows.base - 1) && fits(step.error, 1, 1) && fits(step.aim, 1, 1) &&
              fits(step.state, 1, sizeof(Search<float>) / sizeof(float)),
          "the numbers of the search do not fit its problems");
}

void validate(const Hop& step) {
  const Operand& output = step.output;
  const int64_t size = output.element_size, n = output.slices, taps = step.peaks.width;
  const int64_t groups = ceil_div(n, kHopGroup);
  const auto is = [](const Operand& x, int64_t size, int64_t slices, int64_t height,
                     int64_t width) {
    return x.element_size == size && x.slices == slices && x.height == height && x.width == width;
  };
  const auto is_field = [&](const Operand& x, int64_t size, int64_t slices) {
    return is(x, size, slices, output.height, output.width);
  };
  require_same_plans(output, step.logs);
  require(is_field(step.logs, size, n) && is_field(step.before, size, n) &&
              is_field(step.after, size, n) &&
              (!step.tolls.element_size || is_field(step.tolls, size, 1)) &&
              (!step.surcharges.element_size || is_field(step.surcharges, size, n)),
          "the fields must be on one grid");
  require(!step.wanted.element_size || is_field(step.wanted, 1, 1),
          "wanted must be one flag for each position");
  require(output.data != step.logs.data || !output.problems, "a hop cannot work in place");
  require(output.height * output.width < (1 << 30), "a slice has too many cells");
  require(step.radius >= 0 && is_field(step.clear, 4, ceil_div(taps, 32)) &&
              is(step.offsets, 4, 1, taps, 2) && is(step.sources, 4, taps, groups, n + 1) &&
              is(step.crossed, 4, 1, taps, 1 + 2 * step.shares.width) &&
              is(step.shares, size, 1, taps, step.shares.width) &&
              is(step.peaks, size, 1, 1, taps) &&
              is(step.ceilings, size, 1, n, groups * kHopGroup) &&
              is(step.gains, size, taps, n, groups * kHopGroup) &&
              is(step.weights, size, taps, n, groups * kHopGroup),
          "the tables do not fit the fields");
}

void validate(const PoseSum& step) {
  require_pose_sets(step);
  const Operand& output = step.output;
  const auto may_have = [&](const Operand& x, int64_t height, int64_t width, bool may_be_shared) {
    return !x.element_size || has_rows(x, output, height, width, may_be_shared);
  };
  require(output.height == 1 && may_have(step.wanted, 1, output.width, true) &&
              may_have(step.resting, 1, 1, true) &&
              may_have(step.means, SE2CUDA_POSE_MEANS, output.width, false),
          "the flags or the means do not fit the output");
  require(step.depth.constant > 0, "depth must be positive");
}

void validate(const BestPairs& step) {
  require_pose_sets(step);
  const Operand& output = step.output;
  require(output.element_size == 8 && output.height > 0 && output.height <= kMostBestPairs &&
              has_rows(step.places, output, output.height, output.width, false),
          "the terms and their places must be float64, with 1 to 16 rows");
}

}  // namespace se2cuda
