// Times one block as if it had a multiprocessor of an H100 to itself, and counts what it asks of
// the units that blocks share. model.py makes the time of a launch from that.
//
// A warp issues one instruction in each cycle. Between two branches the order is ideal, so such a
// stretch lasts as long as its instructions take to issue, or as its longest chain of latencies.
#pragma once

#include <algorithm>
#include <unordered_set>

#include "warp.hpp"

namespace ptx {

// In cycles.
namespace latency {
constexpr int kArithmetic = 4, kComparison = 6, kWide = 8, kConversion = 12, kVote = 12;
constexpr int kSpecial = 20, kShuffle = 24, kMatrix = 33, kShared = 29, kL1 = 35, kL2 = 270;
constexpr int kQuotient = 50, kIntegerQuotient = 110, kWideQuotient = 300;
constexpr int kBranchTaken = 10, kBranchNotTaken = 4, kBarrier = 20;
}  // namespace latency

enum class Space { kNone, kShared, kGlobal };

// What the assembler will have made of one instruction.
struct Demand {
  int latency = latency::kArithmetic, instructions = 1;
  double stall = 0;       // further cycles before the warp may issue again
  double special = 0;     // cycles of the special function units and the tensor cores
  double load_store = 0;  // cycles of that unit, if they do not depend on the addresses
  Space space = Space::kNone;
  int bytes = 0;  // for each lane
};

inline Demand demand_of(const Instruction& code) {
  using namespace latency;
  const std::string& name = code.words[0];
  const auto among = [&](const std::string& names) {
    return (" " + names + " ").find(" " + name + " ") != std::string::npos;
  };
  const bool is_double = code.has("f64"), is_rounded = code.has("rn");
  const bool is_wide = code.has("s64") || code.has("u64") || code.has("b64");
  if (among("mov cvta") || code.has("param")) return {0, 0};  // they become operands
  if (among("ld st")) {
    const int count = int(name == "ld" ? code.results.size() : code.operands.size() - 1);
    return {kShared,
            1,
            0,
            0,
            0,
            code.has("shared") ? Space::kShared : Space::kGlobal,
            count * std::stoi(code.words.back().substr(1)) / 8};
  }
  if (among("div rem") && code.has("f32")) return {kQuotient, is_rounded ? 10 : 3, 0, 2};
  if (among("div rem"))
    return is_wide || is_double ? Demand{kWideQuotient, 70} : Demand{kIntegerQuotient, 20};
  if (among("sqrt rcp") && is_rounded) return {kQuotient, 8, 0, 2};
  if (among("sqrt rcp ex2 lg2 popc bfind brev clz")) return {kSpecial, 1, 0, 2};
  if (name == "mma") return {kMatrix, 1, 5.4, 1.6};
  if (name == "ldmatrix") return {kMatrix, 1, 0, 0, double(code.results.size())};
  if (name == "shfl") return {kShuffle, 1, 0, 0, 1};
  if (name == "vote") return {kVote};
  if (name == "setp") return {kComparison};
  if (name == "cvt") return {code.has("f32") || is_double ? kConversion : kArithmetic};
  if (is_double) return {kWide, 2};
  if (is_wide && !code.has("wide")) return {kWide, among("mul mad") ? 3 : 2};
  return {};
}

// Of one block. model.py reads these in this order.
struct Load {
  double cycles, instructions, load_store, special, bytes_from_l2;
};

class Stopwatch {
 public:
  Stopwatch(size_t warps, int registers) : warps_(warps, {std::vector<double>(registers)}) {}

  // Before the instruction is executed, since it may overwrite its own address.
  void issue(const Warp& warp, const Instruction& code, const Demand& demand, Mask lanes) {
    Schedule& own = warps_[warp.number];
    double at = own.stretch_started, latency = demand.latency;
    for (const int operand : code.operands) at = std::max(at, own.ready[operand]);
    if (code.guard >= 0) at = std::max(at, own.ready[code.guard]);
    own.issued += demand.instructions + demand.stall;
    load_.instructions += demand.instructions;
    load_.special += demand.special, load_.load_store += demand.load_store;
    if (lanes && demand.space == Space::kShared) access_shared(warp, code, demand.bytes, lanes);
    if (lanes && demand.space == Space::kGlobal) latency = access_global(warp, code, lanes);
    for (const int result : code.results) own.ready[result] = at + latency;
    if (demand.instructions) own.latest = std::max(own.latest, at + 1);
    if (!code.targets.empty())
      own.start_stretch(own.now() + (lanes ? latency::kBranchTaken : latency::kBranchNotTaken));
  }

  void pass_barrier() {
    for (const Schedule& own : warps_) load_.cycles = std::max(load_.cycles, own.now());
    load_.cycles += latency::kBarrier;
    for (Schedule& own : warps_) own.start_stretch(load_.cycles);
  }

  Load load() const { return load_; }

 private:
  struct Schedule {
    std::vector<double> ready;  // for each register
    double stretch_started = 0, issued = 0, latest = 0;

    double now() const { return std::max(latest, stretch_started + issued); }
    void start_stretch(double at) { stretch_started = latest = at, issued = 0; }
  };

  void keep_distinct() {
    std::sort(touched_.begin(), touched_.end());
    touched_.erase(std::unique(touched_.begin(), touched_.end()), touched_.end());
  }

  // It takes a cycle for each distinct word in the busiest bank.
  void access_shared(const Warp& warp, const Instruction& code, int bytes, Mask lanes) {
    touched_.clear();
    each_lane(lanes, [&](int lane) {
      for (int byte = 0; byte < bytes; byte += 4)
        touched_.push_back(uint32_t(warp[code.operands[0]][lane] + code.offset + byte) / 4);
    });
    keep_distinct();
    int banks[32] = {};
    for (const uint64_t word : touched_) ++banks[word % 32];
    load_.load_store += *std::max_element(banks, banks + 32);
  }

  // It takes a cycle for each line of 128 bytes. L1 has the sectors that this block has touched.
  double access_global(const Warp& warp, const Instruction& code, Mask lanes) {
    touched_.clear();
    const size_t known = sectors_.size();
    each_lane(lanes, [&](int lane) {
      const uint64_t address = warp[code.operands[0]][lane] + code.offset;
      touched_.push_back(address / 128), sectors_.insert(address / 32);
    });
    keep_distinct();
    load_.load_store += double(touched_.size());
    load_.bytes_from_l2 += 32 * double(sectors_.size() - known);
    return (sectors_.size() > known ? latency::kL2 : latency::kL1) + double(touched_.size());
  }

  std::vector<Schedule> warps_;
  std::unordered_set<uint64_t> sectors_;
  std::vector<uint64_t> touched_;
  Load load_{};
};

}  // namespace ptx
