// The cost of a pair of poses, and a bound on that of two boxes, for SIMD vectors and CUDA threads.
// It is included after formulas.hpp, whose rules it follows.
//
// The axes of a pair lie at its mean heading, whose cosine and sine follow from those of each
// pose's half heading. The wrong one of the two means only flips both axes, so nothing is wrapped
// for that.
#pragma once

#include "common/formulas.hpp"
#include "common/half_angle.hpp"

namespace se2cuda::SE2_LANES::formulas {

constexpr int kPosesInATile = 16;

template <class V>
struct Pose {
  V x, y, heading, half_cosine, half_sine;
};

// Of the poses of a tile. A heading's interval does not wrap.
template <class V>
struct PoseBox {
  V x, y, heading, half_x, half_y, half_heading;
};

// Between -pi and pi.
SE2_ANYWHERE static inline double wrapped_heading(double heading) {
  const bool is_inside = heading >= -kPi && heading <= kPi;
  return is_inside ? heading : heading - 2 * kPi * rint(heading * (0.5 / kPi));
}

// For an angle of at most a quarter turn.
template <class T, class V>
SE2_LANEWISE_FUNCTION V sine_of(V angle) {
  V series = T(1);
  for (int k = sizeof(T) == 4 ? 6 : 11; k; --k)
    series = V(T(1)) - series * angle * angle * V(T(1) / T(2 * k * (2 * k + 1)));
  return angle * series;
}

template <class T, class V>
SE2_LANEWISE_FUNCTION Pose<V> pose_at(V x, V y, V heading) {
  const V half = heading * V(T(0.5));
  return {x, y, heading, sine_of<T>(V(T(kPi / 2)) - abs(half)), sine_of<T>(half)};
}

template <class T, class V>
SE2_LANEWISE_FUNCTION V angle_between(V heading, V other) {
  const V angle = abs(heading - other);
  return capped<T>(angle, V(T(2 * kPi)) - angle);
}

// The middle and half of the length of an interval, which rounding cannot have shortened.
template <class T>
SE2_LANEWISE_FUNCTION void set_interval(T low, T high, T& middle, T& half) {
  middle = low <= high ? low / 2 + high / 2 : 0;
  half = low <= high ? high / 2 - low / 2 + 4 * Number<T>::epsilon * larger(high, -low) : 0;
}

// The squares of a metric's weights.
template <class T>
struct PoseMetric {
  T along, across, turn, flattest;

  template <class Step>
  SE2_ANYWHERE explicit PoseMetric(const Step& step)
      : along(squared(step.along.constant)),
        across(squared(step.across.constant)),
        turn(squared(step.turn.constant)),
        flattest(smaller(along, across)) {}

  template <class V>
  SE2_LANEWISE_FUNCTION V least_cost(const PoseBox<V>& a, const PoseBox<V>& b) const {
    const V none = T(0), x = floored<T>(abs(a.x - b.x) - (a.half_x + b.half_x), none);
    const V y = floored<T>(abs(a.y - b.y) - (a.half_y + b.half_y), none);
    const V angle = floored<T>(
        angle_between<T>(a.heading, b.heading) - (a.half_heading + b.half_heading), none);
    return (x * x + y * y) * V(flattest) + angle * angle * V(turn);
  }

 private:
  // It is capped, so that no 0 * inf arises.
  static SE2_ANYWHERE T squared(double weight) {
    return T(smaller(weight * weight, sizeof(T) == 4 ? 1e30 : 1e290));
  }
};

// From one pose to another.
template <class T, class V>
struct Move {
  V x, y, cosine, sine, along, across, angle;

  SE2_LANEWISE_FUNCTION Move(const Pose<V>& from, const Pose<V>& to)
      : x(to.x - from.x),
        y(to.y - from.y),
        cosine(from.half_cosine * to.half_cosine - from.half_sine * to.half_sine),
        sine(from.half_sine * to.half_cosine + from.half_cosine * to.half_sine),
        along(x * cosine + y * sine),
        across(y * cosine - x * sine),
        angle(angle_between<T>(from.heading, to.heading)) {}

  SE2_LANEWISE_FUNCTION V cost(const PoseMetric<T>& metric) const {
    return along * along * V(metric.along) + across * across * V(metric.across) +
           angle * angle * V(metric.turn);
  }

  // In the order that se2cuda_pose_sets states. A half turn has no sign.
  SE2_LANEWISE_FUNCTION void add_moments(const PoseMetric<T>& metric, V turned, V share,
                                         V (&sums)[SE2CUDA_POSE_MEANS]) const {
    const V none = T(0), half_turn = T(kPi), forwards = if_below(turned, none, none - angle, angle);
    const V turn = if_below(abs(turned), half_turn, forwards,
                            if_below(half_turn, abs(turned), none - forwards, none));
    const V pull_along = along * V(metric.along), pull_across = across * V(metric.across);
    const V moments[] = {x,
                         y,
                         turn,
                         (pull_across * sine - pull_along * cosine) * V(T(2)),
                         (pull_along * sine + pull_across * cosine) * V(T(-2)),
                         pull_along * across - pull_across * along - turn * V(2 * metric.turn),
                         along * along,
                         across * across,
                         angle * angle};
    SE2_UNROLLED for (int k = 0; k < SE2CUDA_POSE_MEANS; ++k) sums[k] =
        sums[k] + moments[k] * share;
  }
};

}  // namespace se2cuda::SE2_LANES::formulas
