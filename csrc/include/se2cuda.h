/* The native kernels behind plain C types. Arrays are dense, row-major and owned by the caller;
 * an output never overlaps an input. Calls may come from any thread. Each returns a status, and
 * se2cuda_last_error() explains a failure. */
#ifndef SE2CUDA_H
#define SE2CUDA_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#ifdef __GNUC__
#pragma GCC visibility push(default)
#endif

typedef enum {
  SE2CUDA_OK = 0,
  SE2CUDA_INVALID_ARGUMENT = 1,
  SE2CUDA_OUT_OF_MEMORY = 2,
  SE2CUDA_INTERRUPTED = 3,
  SE2CUDA_RUNTIME_ERROR = 4
} se2cuda_status;

/* Why the calling thread's latest failed call failed. */
const char* se2cuda_last_error(void);

typedef enum { SE2CUDA_FLOAT32 = 0, SE2CUDA_FLOAT64 = 1 } se2cuda_dtype;

/* The type and shape of a batch of fields, [batch, slices, height, width]. */
typedef struct {
  se2cuda_dtype dtype;
  int64_t batch, slices, height, width;
} se2cuda_grid;

/* K = exp(-(along b1)^2 - (across b2)^2 - (turn b3)^2), with half-angle coordinates b in pixels
 * and radians. A grid holds all the orientations, or the first half of a field that repeats after
 * a half turn. */
typedef struct {
  double along, across, turn;
  int64_t orientations;
} se2cuda_gibbs;

/* The shape of a filter bank, [channels, slices, turns, height, width]. The last three are odd.
 * Field b of a batch uses channel b % channels. */
typedef struct {
  int64_t channels, turns, height, width;
} se2cuda_bank;

#define SE2CUDA_NO_TAP (-1)

/* K = exp(-cost), for any finite cost that is even in the spatial offset and symmetric in the two
 * slices. Slices i and j, with k = (i - j) mod slices at most slices / 2, use plane [k, j %
 * period]. With up(n) the next multiple of 4 from n on, and the offset zero in the middle of each
 * plane:
 *
 *   costs   [slices / 2 + 1, period, 2 up(height) - 1, 2 up(width) - 1]
 *   floors  [slices / 2 + 1, period, 3, 2 up(up(height) / 4) - 1, 2 up(up(width) / 4) - 1]
 *
 * The floors (f, gx, gy) at an offset D of whole tiles of 4 x 4 cells must satisfy
 * cost(4 D + w) >= f + gx wx + gy wy for all |wx|, |wy| <= 3. Tighter ones skip more work. */
typedef struct {
  int64_t period;
  double steepest; /* about the largest slope of a floor; it affects only the speed */
  const void *costs, *floors;
} se2cuda_table;

/* A Gaussian pass down the columns of each slice, which also transposes it, so that two passes
 * cover both axes:
 *
 *   output[c, v] = sum over rows r of exp(gain - (r input_step - v output_step)^2) input[r, c],
 *
 * with r and v counted from the middle of their axes. The output is [batch, slices, width,
 * outputs].
 */
typedef struct {
  int64_t outputs;
  double input_step, output_step, gain;
  int in_logs; /* whether input and output hold logarithms; depth is then as for log_apply */
} se2cuda_lines;

#define SE2CUDA_POSE_MEANS 9

/* The kernel of se2cuda_gibbs between two lists of poses (x, y, heading), with no grid:
 *
 *   output[i] = log of the sum over j of exp(logs[j] - cost(poses[i], others[j])).
 *
 * A term that lies more than depth under an output's largest may be left out; at INFINITY none is.
 * That saves time only if each run of 16 poses lies close together, as along a k-d tree. Poses must
 * be finite, unless their log is -inf, and no log may be NaN or +inf.
 *
 * The means are over the terms of each output: of the move to the other pose (x, y, and the turn
 * the short way round), of the cost's gradient by the output's own pose, and of b1^2, b2^2, b3^2.
 */
typedef struct {
  se2cuda_dtype dtype;
  int64_t batch, count, other_count;
  double along, across, turn, depth;
  const void *poses, *others; /* [batch, count, 3] and [batch, other_count, 3] */
  const void* logs;           /* [batch, other_count] */
  void* output;               /* [batch, count] */
  void* means;                /* [batch, SE2CUDA_POSE_MEANS, count], or NULL */
} se2cuda_pose_sets;

#define SE2CUDA_CELLS_PER_ERROR 128

/* The pointwise half of a scaling iteration, on arrays [problems, members, cells]:
 *
 *   error    = sum over cells of |exp(log_scaling + log_smoothed) - target|
 *   balanced = log(target) - log_smoothed
 *   log_scaling <- balanced + clamp((omega - 1) (balanced - log_scaling), -1, 1)
 *
 * A cell with a target above zero and log_smoothed = -inf keeps its scaling and makes the error
 * infinite. */
typedef struct {
  se2cuda_dtype dtype;
  int64_t problems, members, cells;
  void* log_scaling;
  const void* log_smoothed;
  void* target; /* strided over problems and members, dense over cells */
  int64_t target_problem_stride, target_member_stride;
  const void* target_factor; /* [problems, members], multiplies target; NULL if that holds logs */
  /* [problems, members] or NULL. If given, the members share a target of logs, which is first set
   * to their weighted mean of log_smoothed wherever that is finite. */
  const void* mean_weights;
  const void* omega; /* [problems] */
  void* error;       /* [problems, members, parts], a sum for each SE2CUDA_CELLS_PER_ERROR cells */
} se2cuda_rescaling;

typedef struct {
  int threads;
  /* One of se2cuda_cpu_instruction_set(), or NULL for the best. */
  const char* instruction_set;
  /* Optional: runs work(data) once on each of up to `threads` threads, the caller among them.
   * OpenMP's GOMP_parallel fits. Without it, each call starts threads of its own. */
  void (*run_team)(void (*work)(void*), void* data, unsigned threads, unsigned flags);
  /* Optional: polled on the calling thread; a non-zero answer abandons the call. */
  int (*interrupted)(void);
} se2cuda_cpu_context;

/* The instruction sets that this machine runs, best first; NULL past the last. */
const char* se2cuda_cpu_instruction_set(int index);

/* output = K input, with each tap right to about exp(-depth). Smaller ones may be dropped. */
se2cuda_status se2cuda_cpu_apply(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                 double depth, const void* input, void* output,
                                 const se2cuda_cpu_context* context);

/* output = log(K exp(input)). An infinite depth gives the whole kernel. A finite one gives the K of
 * apply, and -inf where the sum is too small beside the largest input to trust. */
se2cuda_status se2cuda_cpu_log_apply(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                     double depth, const void* input, void* output,
                                     const se2cuda_cpu_context* context);

/* output = log(K exp(input)), for the whole of a tabulated kernel. */
se2cuda_status se2cuda_cpu_table_log_apply(const se2cuda_grid* grid, const se2cuda_table* table,
                                           const void* input, void* output,
                                           const se2cuda_cpu_context* context);

se2cuda_status se2cuda_cpu_line_pass(const se2cuda_grid* grid, const se2cuda_lines* pass,
                                     double depth, const void* input, void* output,
                                     const se2cuda_cpu_context* context);

/* output[j + t, y + a, x + b] = sum of weights[j, t, a, b] input[j, y, x], with t, a and b counted
 * from the middle of their axes. */
se2cuda_status se2cuda_cpu_convolve(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                    const void* weights, const void* input, void* output,
                                    const se2cuda_cpu_context* context);

/* The gradient of <cotangent, convolve(weights, input)> by the weights. */
se2cuda_status se2cuda_cpu_bank_gradient(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                         const void* input, const void* cotangent, void* gradient,
                                         const se2cuda_cpu_context* context);

/* output[i, y, x] = min of input[i + t, y + a, x + b] + weights[i, t, a, b], with t, a and b
 * counted from the middle of their axes. If dilate is not 0, it is the max of input - weights,
 * which is -min_plus(-input). A term of the min is absent if its cell is off the grid, or if either
 * operand is +inf; any other NaN is passed on.
 *
 * winners has the shape of the output, or is NULL. It gets the place in weights[i] of the first
 * term that gives each output, or SE2CUDA_NO_TAP if the min is +inf. */
se2cuda_status se2cuda_cpu_min_plus(const se2cuda_grid* grid, const se2cuda_bank* bank, int dilate,
                                    const void* weights, const void* input, void* output,
                                    int32_t* winners, const se2cuda_cpu_context* context);

/* The gradient of <cotangent, min_plus(weights, input)> by the input, from its winners. */
se2cuda_status se2cuda_cpu_min_plus_input_gradient(const se2cuda_grid* grid,
                                                   const se2cuda_bank* bank, const int32_t* winners,
                                                   const void* cotangent, void* gradient,
                                                   const se2cuda_cpu_context* context);

/* The same by the weights. That of a dilation is its negative. */
se2cuda_status se2cuda_cpu_min_plus_bank_gradient(const se2cuda_grid* grid,
                                                  const se2cuda_bank* bank, const int32_t* winners,
                                                  const void* cotangent, void* gradient,
                                                  const se2cuda_cpu_context* context);

se2cuda_status se2cuda_cpu_pose_sum(const se2cuda_pose_sets* sets,
                                    const se2cuda_cpu_context* context);

se2cuda_status se2cuda_cpu_rescale(const se2cuda_rescaling* step,
                                   const se2cuda_cpu_context* context);

/* The CUDA functions take device memory, enqueue their work on the stream and return. They neither
 * allocate nor synchronise, so they can be captured in a graph. */
typedef struct {
  int device;
  void* stream;    /* a cudaStream_t */
  void* workspace; /* aligned to 16 bytes */
  size_t workspace_bytes;
  /* If not NULL, the call only stores here how large a workspace it needs. */
  size_t* workspace_query;
} se2cuda_cuda_context;

se2cuda_status se2cuda_cuda_apply(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                  double depth, const void* input, void* output,
                                  const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_log_apply(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                      double depth, const void* input, void* output,
                                      const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_table_log_apply(const se2cuda_grid* grid, const se2cuda_table* table,
                                            const void* input, void* output,
                                            const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_line_pass(const se2cuda_grid* grid, const se2cuda_lines* pass,
                                      double depth, const void* input, void* output,
                                      const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_convolve(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                     const void* weights, const void* input, void* output,
                                     const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_bank_gradient(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                          const void* input, const void* cotangent, void* gradient,
                                          const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_min_plus(const se2cuda_grid* grid, const se2cuda_bank* bank, int dilate,
                                     const void* weights, const void* input, void* output,
                                     int32_t* winners, const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_min_plus_input_gradient(const se2cuda_grid* grid,
                                                    const se2cuda_bank* bank,
                                                    const int32_t* winners, const void* cotangent,
                                                    void* gradient,
                                                    const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_min_plus_bank_gradient(const se2cuda_grid* grid,
                                                   const se2cuda_bank* bank, const int32_t* winners,
                                                   const void* cotangent, void* gradient,
                                                   const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_pose_sum(const se2cuda_pose_sets* sets,
                                     const se2cuda_cuda_context* context);

se2cuda_status se2cuda_cuda_rescale(const se2cuda_rescaling* step,
                                    const se2cuda_cuda_context* context);

#ifdef __GNUC__
#pragma GCC visibility pop
#endif
#ifdef __cplusplus
}
#endif

#endif
