// The decisions of `QuasiNewtonStep` for one problem, on the CPU and in CUDA. The twin in
// se2cuda/backends/quasi_newton.py says what they are.
#pragma once

#include "common/operations.hpp"

namespace se2cuda {

constexpr int kLongestHistory = 4;

// Where the rows of a history start. Those of the directions come first, and the trial's own step
// and gradient follow those of the slots.
struct Rows {
  int slots, steps, gradients, base;

  SE2_ANYWHERE explicit constexpr Rows(const QuasiNewtonStep& step)
      : slots(int(step.history.members) / 3 - 1),
        steps(slots),
        gradients(2 * slots + 1),
        base(3 * slots + 2) {}
};

// Arrays by point end with the latest. `shares` goes by the rows of the history.
template <class T>
struct Search {
  static constexpr int m = kLongestHistory;
  T searches, corrects, points, oldest, trials, too_short, too_long, length, steps, accepted;
  T lengths[m], shares[2 * m + 1], direction_gradient[m][m], gradient_step[m][m];
};

template <class T>
SE2_ANYWHERE static Search<T>& search_of(const QuasiNewtonStep& step, int64_t problem) {
  return *reinterpret_cast<Search<T>*>(field_of<T>(step.state, problem, 0));
}

template <class T>
SE2_ANYWHERE static int latest_slot(const Search<T>& search, Rows rows) {
  return (int(search.oldest) + rows.slots - 1) % rows.slots;
}

// Makes the trial the latest point, sets the shares of the next direction, and returns its slope.
template <class T>
SE2_ANYWHERE static T find_direction(Search<T>& search, const T* products, Rows rows,
                                     bool is_plain) {
  constexpr int m = kLongestHistory;
  const int first = m - int(search.points * search.searches), oldest = int(search.oldest);
  const auto slot = [&](int i) { return (oldest + i - (m - rows.slots)) % rows.slots; };
  T dg[m][m + 1], gz[m + 1][m + 1], of_steps[m + 1], of_directions[m], curvatures[m];
  gz[m][m] = products[rows.steps + rows.slots], of_steps[m] = 1;
  SE2_UNROLLED for (int i = 0; i < m; ++i) {
    dg[i][m] = i < first ? T(0) : products[slot(i)];
    gz[m][i] = i < first ? T(0) : products[rows.steps + slot(i)];
    gz[i][m] = i < first ? T(0) : products[rows.gradients + slot(i)];
    SE2_UNROLLED for (int j = 0; j < m; ++j) {
      dg[i][j] = i < first || j < first ? T(0) : search.direction_gradient[i][j];
      gz[i][j] = i < first || j < first ? T(0) : search.gradient_step[i][j];
    }
    curvatures[i] = is_plain ? T(0) : dg[i][i] - dg[i][i + 1], of_steps[i] = 0;
  }

  SE2_UNROLLED for (int i = m - 1; i >= 0; --i) {
    T slope = 0;
    SE2_UNROLLED for (int j = i + 1; j <= m; ++j) slope += dg[i][j] * of_steps[j];
    const T share = curvatures[i] > 0 ? slope / curvatures[i] : T(0);
    of_steps[i] -= share, of_steps[i + 1] += share, of_directions[i] = share * search.lengths[i];
  }
  const T response = gz[m - 1][m - 1] - gz[m - 1][m] - gz[m][m - 1] + gz[m][m];
  const bool is_scaled = curvatures[m - 1] > 0 && response > 0;
  const T scale = is_scaled ? search.lengths[m - 1] * curvatures[m - 1] / response : T(1);
  T slope = 0;
  SE2_UNROLLED for (int j = 0; j <= m; ++j) of_steps[j] *= scale, slope += gz[m][j] * of_steps[j];
  SE2_UNROLLED for (int i = 0; i < m; ++i) {
    T change = 0;
    SE2_UNROLLED for (int j = 0; j <= m; ++j) change += (gz[i][j] - gz[i + 1][j]) * of_steps[j];
    SE2_UNROLLED for (int k = 0; k < i; ++k) change += (dg[k][i] - dg[k][i + 1]) * of_directions[k];
    if (curvatures[i] > 0) of_directions[i] -= change / curvatures[i];
    slope += dg[i][m] * of_directions[i];
  }

  search.shares[rows.steps + rows.slots] = of_steps[m];
  SE2_UNROLLED for (int i = 0; i < m; ++i) {
    if (i >= m - rows.slots)
      search.shares[slot(i)] = of_directions[i], search.shares[rows.steps + slot(i)] = of_steps[i];
    search.lengths[i] = i + 1 < m ? search.lengths[(i + 1) % m] : T(0);
    SE2_UNROLLED for (int j = 0; j < m; ++j) {
      search.direction_gradient[i][j] = i + 1 < m ? dg[(i + 1) % m][j + 1] : j == i ? slope : T(0);
      search.gradient_step[i][j] = gz[i + 1][j + 1];
    }
  }
  search.points = T(smaller(m - first + 1, rows.slots));
  search.oldest = T((oldest + 1) % rows.slots);
  return slope;
}

template <class T>
SE2_ANYWHERE static void steer(const QuasiNewtonStep& step, int64_t problem) {
  constexpr int last = kLongestHistory - 1;
  const Rows rows(step);
  Search<T>& search = search_of<T>(step, problem);
  const T* products = field_of<T>(step.products, problem, 0);
  const T flatness = T(step.flatness.constant), stretch = T(step.stretch.constant);
  const T slope = products[latest_slot(search, rows)], length = search.length;
  const T left = slope / search.direction_gradient[last][last];
  const T patience = T(step.patience.constant) / (search.steps += 1);
  const bool is_flat = left <= flatness && left >= -flatness;
  const bool is_done = number_of<T>(step.error, problem, 0) <= number_of<T>(step.aim, problem, 0);
  search.accepted = !search.searches || is_done || (step.closes && left >= 0) ||
                    (is_flat && length * slope >= -patience * patience);
  if (search.accepted) {
    const bool is_plain = step.closes || !search.corrects;
    const T next_slope = find_direction(search, products, rows, is_plain);
    const bool climbs = next_slope > 0 && next_slope < T(__builtin_inf());
    search.searches = !is_plain && !is_done && climbs;
    search.corrects = is_plain || is_done || climbs;
    search.length = step.closes || (!is_done && search.corrects);
    search.trials = search.too_short = search.too_long = 0;
  } else {
    (left > 0 ? search.too_short : search.too_long) = length;
    const T secant = left < 1 ? length / (1 - left) : left >= 1 ? length * stretch : T(0);
    search.length = search.too_short && search.too_long
                        ? (search.too_short + search.too_long) / 2
                        : smaller(larger(secant, length / (2 * stretch)), length * stretch);
    if (++search.trials >= T(step.most_trials.constant) || step.closes)
      search.length = search.too_short, search.searches = search.corrects = 0;
  }
  search.lengths[last] = search.length;
}

}  // namespace se2cuda
