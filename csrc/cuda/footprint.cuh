// Tells whether two operations may share a launch, in which only a block's own barriers order them.
#pragma once

#include "common/operations.hpp"

namespace se2cuda::cuda {

// What each block of a chain takes.
enum Owner { kProblem = 1, kPlan = 2 };

// The bytes of an operand, in an operation over this many problems and members.
class Footprint {
 public:
  Footprint(const Operand& x, int64_t problems, int64_t members, bool is_written)
      : start_(reinterpret_cast<intptr_t>(x.data)),
        problem_stride_(x.problem_stride * x.element_size),
        member_stride_(x.member_stride * x.element_size),
        of_plan_(cells_of(x) * x.element_size),
        of_problem_(of_plan_ + larger<int64_t>(members - 1, 0) * member_stride_),
        of_all_(of_problem_ + (problems - 1) * problem_stride_),
        has_one_problem_(problems == 1),
        has_one_member_(members == 1),
        is_written_(is_written) {}

  // Returns the owners under which no block would write what another one reads or writes.
  int safe_owners(const Footprint& other) const {
    const auto window = [&](int64_t Footprint::* size) {
      return larger(start_ + this->*size, other.start_ + other.*size) -
             smaller(start_, other.start_);
    };
    const auto are_apart = [&](int64_t Footprint::* size) {
      return window(size) >= this->*size + other.*size;
    };
    if (!(is_written_ || other.is_written_) || are_apart(&Footprint::of_all_))
      return kProblem | kPlan;
    if (!has_one_problem_ && (problem_stride_ != other.problem_stride_ ||
                              window(&Footprint::of_problem_) > problem_stride_))
      return 0;
    const bool keep_to_plans =
        (has_one_member_ && other.has_one_member_) || are_apart(&Footprint::of_problem_) ||
        (member_stride_ == other.member_stride_ && window(&Footprint::of_plan_) <= member_stride_);
    return keep_to_plans ? kProblem | kPlan : kProblem;
  }

 private:
  int64_t start_, problem_stride_, member_stride_, of_plan_, of_problem_, of_all_;
  bool has_one_problem_, has_one_member_, is_written_;
};

}  // namespace se2cuda::cuda
