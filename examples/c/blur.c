/* Smooths one pose with the Gibbs kernel, and holds each cell against the formula. */
#include <math.h>
#include <se2cuda.h>
#include <stdio.h>

enum { N = 8, H = 20, W = 30, CELLS = N * H * W };

int main(void) {
  static double logs[CELLS], smoothed[CELLS];
  for (int k = 0; k < CELLS; ++k) logs[k] = k ? -INFINITY : 0; /* all mass at the identity */

  const se2cuda_grid grid = {SE2CUDA_FLOAT64, 1, N, H, W};
  const se2cuda_gibbs kernel = {.along = 1, .across = 1.5, .turn = 3, .orientations = N};
  const se2cuda_cpu_context context = {.threads = 2};
  if (se2cuda_cpu_log_apply(&grid, &kernel, INFINITY, logs, smoothed, &context) != SE2CUDA_OK) {
    fprintf(stderr, "%s\n", se2cuda_last_error());
    return 1;
  }

  int wrong = 0;
  for (int k = 0; k < CELLS; ++k) {
    const double x = k % W, y = k / W % H,
                 theta = remainder(2 * M_PI * (k / (H * W)) / N, 2 * M_PI);
    const double b1 = x * cos(theta / 2) + y * sin(theta / 2),
                 b2 = y * cos(theta / 2) - x * sin(theta / 2);
    wrong += !(fabs(smoothed[k] + b1 * b1 + 2.25 * b2 * b2 + 9 * theta * theta) < 1e-10);
  }
  printf("%d of %d cells are wrong; the last is %.4f\n", wrong, CELLS, smoothed[CELLS - 1]);

  const se2cuda_status status = se2cuda_cpu_apply(&grid, &kernel, -1, logs, smoothed, &context);
  printf("a bad call gives status %d: %s\n", status, se2cuda_last_error());
  return wrong || status != SE2CUDA_INVALID_ARGUMENT;
}
