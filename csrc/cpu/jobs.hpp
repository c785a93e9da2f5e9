// What the drivers hand to the kernels. Drivers plan, allocate and run threads, and are built once;
// kernels do one task on raw memory, and are built once per instruction set.
#pragma once

#include <cstdint>

#include "common/extended_api.hpp"
#include "common/lines.hpp"
#include "common/operations.hpp"
#include "common/quadratic.hpp"
#include "common/table.hpp"

namespace se2cuda::cpu {

// A slice is processed in bands of rows. A band is copied to a buffer whose rows are `pitch` apart,
// with zeros between and around them, so that it is one flat array and a tap is one offset.
//
// The zeros between rows are wasted lanes, so there may be fewer than a tap can reach across. A tap
// that reaches further reads a copy of the buffer, in which the columns it would wrap onto are zero
// too. Copy c lies c buffers away, and lacks the first c (gap + 1) columns, or for c < 0 the last.
struct Bands {
  int64_t radius_x, radius_y, pitch;
  int64_t gap, copies;  // zeros between rows, and copies on either side
  int64_t rows, count;
  int64_t span;    // flat length of a band, rounded up to whole register blocks
  int64_t origin;  // where the band starts in its buffer
  int64_t buffer;  // length with the halo
};

constexpr int kRegisterBlock = 48;  // every kernel's block of lanes divides this
constexpr int kMaxGroup = 9, kMostCopies = 2;

// The taps from one input slice to a few output slices. Tap by tap, the first `k + 1` outputs are
// fed by the next taps_feeding[k] offsets, each with k + 1 weights.
struct TapGroup {
  int64_t source, first_offset, first_weight;
  int32_t outputs, output[kMaxGroup], taps_feeding[kMaxGroup];
};

enum class StencilMode {
  kGeneral,
  kEven,     // each tap stands for d and -d
  kGibbs,    // the same, scaled by the largest input
  kGibbsLog  // or between an exponential and a logarithm
};

template <class T>
struct StencilJob {
  se2cuda_grid grid;
  Bands bands;
  StencilMode mode;
  int64_t channels;
  const int64_t* first_group;  // [channels + 1]
  const TapGroup* groups;
  const int64_t* offsets;  // in bytes
  const T* weights;
  const T* input;
  T* output;
};

template <class T>
struct BankGradientJob {
  se2cuda_grid grid;
  se2cuda_bank bank;
  Bands bands;
  const T *input, *cotangent;
};

template <class T>
struct MinPlusJob {
  se2cuda_grid grid;
  se2cuda_bank bank;
  Bands bands;
  T sign;  // of the input and the output; -1 makes it a dilation
  const T *weights, *input;
  T* output;
  int32_t* winners;  // or NULL
};

// A tap that can win somewhere in a band.
template <class T>
struct LiveTap {
  const T* samples;
  T weight, number;
};

// The log-domain kernel sees a slice as a tree. A tile is 4 x 4 cells; a block is 4 x 4 nodes; the
// nodes of level 0 are tiles, and those of any other level are the blocks of the level below.
// Above level 0 a block is also stored for each corner in between, so that a search can start from
// one that is centred on its output.
constexpr int kMaxLevels = 10, kQueueSlack = 16;

struct TreeShape {
  int levels;
  int64_t blocks_x[kMaxLevels], blocks_y[kMaxLevels];
  int64_t stored_x[kMaxLevels], stored_y[kMaxLevels], first_block[kMaxLevels], blocks;
};

// Each node lies under the plane top + slope . (position - its centre).
template <class T>
struct alignas(64) Block {
  T top[16], slope_x[16], slope_y[16];
  T x, y;               // the centre of the block, in pixels
  uint32_t occupied;    // a bit for each node that is not empty
  int32_t first_child;  // the block behind its first node, counted from the first of the field
};

template <class T>
struct alignas(64) Tile {
  T value[16];
};

// The centre (x, y) of a tile, and the two slopes of its plane.
template <class T>
struct Tilt {
  T value[4];
};

// Output tiles that follow one another share their pair lists in bundles of up to this many.
constexpr int kBundle = 128, kBucketPairs = 112;

// The listed pairs behind one link that wait to be summed, with room to write whole vectors.
template <class T>
struct alignas(64) Bucket {
  T rises[kBucketPairs + 32];  // of the input's top over the output's plane
  int32_t pairs[kBucketPairs + 32];
  int32_t count;
};

template <class T>
struct Form : Quadratic<T> {
  T lean, row_curvature, column_curvature;  // Q is row (x + lean y)^2 + column y^2
  // For two cells of a tile, [q_x][4 (3 + p_y - q_y) + p_x] is exp(-Q(p - q)).
  alignas(64) T coupling[4][28];
  // The same numbers by wrapped diagonals. In [4 down + right], lane (y, x) leads from the cell
  // (y, x + right) to (y + down, x).
  Tile<T> diagonals[16];
  Tile<T> along[16], across[16];  // row q, lane p: a . (p - q) and b . (p - q)
  const Form<double>* in_double;
};

// What one input orientation gives to one output orientation.
template <class T>
struct Link {
  const Form<T>* form;
  int32_t source;
  T cost;
};

// Which type has the range for Form::coupling.
enum class Factoring { kInOwnType, kInDouble, kNone };

template <class T>
struct TreeJob {
  se2cuda_grid grid;
  TreeShape tree;
  T steepest;  // no plane gains from a steeper slope
  const T* input;
  T* output;
  Tile<T>* tiles;    // [batch, slices, blocks, 16], used on level 0
  Block<T>* blocks;  // [batch, slices, blocks]
  T* peaks;          // [batch, slices]: the largest value, or NaN if there is one
  Factoring factoring;
  void* remainders;  // as the tiles, in the type for factoring: exp(value - plane)
  void* tilts;       // likewise, if there are pair lists to sum; or NULL
};

template <class T>
struct LogJob : TreeJob<T> {
  int64_t orientations;
  const Link<T>* links;  // [slices, orientations]
  T flattest;            // Q(d) is at least this times |d|^2
  T most_amplitude;      // of a separable sum
  int64_t queue_length;  // orientations * blocks of level 0 + kQueueSlack
  T cut, loosest;        // as in Pruning
  const T* log_masses;
  int32_t* pair_lists;
  int64_t pair_list_words;
  bool searches;
};

// What one thread needs for a `LogJob`. The last two are only for pair lists.
template <class T>
struct LogScratch {
  int32_t* queues;       // [5, queue_length]
  T* ceilings;           // [orientations + kQueueSlack]
  void* buckets;         // [orientations], in the type for factoring
  int32_t* spare_words;  // [kBundle, pair_list_words]
};

// A line pass sums kLineBlock outputs at once, and in logs bounds kLineRun rows at once.
constexpr int kLineBlock = 4, kLineRun = 4, kMostLineStrip = 32;

// The rows that reach a block of outputs. Each has kLineBlock weights.
struct LineBand {
  int64_t first_row, end_row, first_weight;
};

template <class T>
struct LineJob {
  se2cuda_grid grid;
  se2cuda_lines pass;
  bool whole;
  T depth, negligible;  // the depth is that of the bands
  const LineBand* bands;
  const T* weights;
  const T* input;
  T* output;
};

// Sheared passes take rows in runs of this many cells.
template <class T>
constexpr int kRowRun = 128 / sizeof(T);

// One form. Its lattice is `phases` interleaved ones with a spacing of a pixel.
template <class T>
struct ShearedForm {
  bool transposed;
  int64_t phases, reach;
  const int64_t* shifts;  // [rows]: the whole pixels of the shear
  const T* row_weights;   // [phases, rows, 2 reach + 1]
  int64_t points;         // of the coarse lattice down the columns
  const LineBand *down, *up;
  const T *down_weights, *up_weights;
};

template <class T>
struct ShearedLink {
  ShearedForm<T> form;
  int64_t source;
  T weight;
};

// A slice, or its transpose, with `gap` zeros before each row and after the last.
struct PaddedSlice {
  int64_t rows, columns, pitch, first, size;
};

template <class T>
struct ShearedJob {
  se2cuda_grid grid;
  bool in_logs;
  int64_t gap;
  PaddedSlice layouts[2];       // plain, and transposed
  const ShearedLink<T>* links;  // [slices, turns]
  int64_t turns;
  int64_t lattice_size;
  const T* input;
  T* output;
  T* padded;  // [batch, slices, both layouts]
  T* peaks;   // [batch, slices]
};

template <class T>
struct Kernels {
  // scratch: [(2 bands.copies + 1) * bands.buffer + slices * bands.span]
  // next_item: a guess at whose band this thread takes next.
  void (*stencil)(const StencilJob<T>&, int64_t item, int64_t band, int64_t next_item, T* scratch);
  // scratch: [bands.buffer + turns * bands.span]; adds to sums [turns, height, width]
  void (*bank_gradient)(const BankGradientJob<T>&, int64_t item, int64_t slice, T* scratch,
                        double* sums);
  // scratch: [2 bands.span + slices * (bands.buffer + 2)]; taps: room for those within the radius
  void (*min_plus)(const MinPlusJob<T>&, int64_t item, int64_t band, T* scratch, LiveTap<T>* taps);
  void (*build_tree)(const TreeJob<T>&, int64_t item_slice);
  void (*log_sum)(const LogJob<T>&, int64_t item_slice, int64_t first_tile_row, int64_t tile_rows,
                  const LogScratch<T>&);
  void (*table_sum)(const TreeJob<T>&, const Table<T>&, int64_t item_slice, int64_t first_tile_row,
                    int64_t tile_rows);
  // A strip has line_strip columns. scratch: [runs of rows, 2 * kLineRun + 1, kMostLineStrip]
  void (*line_pass)(const LineJob<T>&, int64_t plane, int64_t strip, T* scratch);
  int line_strip;
  double shear_cost;  // of a multiply-add of the sheared passes, over one of the stencil
  void (*find_peak)(const ShearedJob<T>&, int64_t item_slice);
  void (*pad_slice)(const ShearedJob<T>&, int64_t item_slice);
  // scratch: [both layouts + lattice_size + a strip of the rows and of the points]
  void (*sheared_sum)(const ShearedJob<T>&, int64_t item_slice, T* scratch);
  // The declared operations plan their own tasks.
#define SE2_SLOT(Operation) \
  void (*perform_##Operation)(const Operation&, const se2cuda_cpu_context&);
  SE2_CPU_OPERATIONS(SE2_SLOT)
#undef SE2_SLOT
};

struct InstructionSet {
  const char* name;
  int group_size;
  Kernels<float> float32;
  Kernels<double> float64;
};

}  // namespace se2cuda::cpu
