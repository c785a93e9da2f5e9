// Loads a kernel that decode.py has listed, and runs it a block and a warp at a time.
//
// The lanes of a warp step together. Where they part, those furthest back in the code go first,
// which lets them meet again. All of them must reach the same warp operation, and all warps the
// same barrier.
#include <algorithm>
#include <optional>
#include <sstream>

#include "arithmetic.hpp"
#include "collectives.hpp"
#include "stopwatch.hpp"

namespace ptx {
namespace {

enum class Kind { kLanewise, kBranch, kCollective, kBarrier, kReturn };

struct Step {
  Instruction code;
  Kind kind;
  Action action;
  Demand demand = demand_of(code);
};

struct Program {
  int registers;
  std::vector<std::pair<int, uint64_t>> constants;
  std::vector<Step> steps;
};

Step read_step(std::istream& listing) {
  Instruction code;
  listing >> code.opcode >> code.guard >> code.negated >> code.offset;
  for (std::vector<int>* items : {&code.results, &code.operands, &code.targets}) {
    size_t count;
    listing >> count;
    items->resize(count);
    for (int& item : *items) listing >> item;
  }
  std::istringstream opcode(code.opcode);
  for (std::string word; std::getline(opcode, word, '.');) code.words.push_back(word);

  const std::string& name = code.words[0];
  if (name == "bra" || name == "brx") return {code, Kind::kBranch, {}};
  if (name == "ret") return {code, Kind::kReturn, {}};
  if (code.opcode == "bar.sync") return {code, Kind::kBarrier, {}};
  if (Action action = collective(code)) return {code, Kind::kCollective, action};
  return {code, Kind::kLanewise,
          name == "ld" || name == "st" ? memory_access(code) : arithmetic(code)};
}

// Some lanes of a warp that are at the same place.
struct Path {
  int place;
  Mask lanes;
  bool waits;
};

class Launch {
 public:
  Launch(const Program& program, int threads, int shared_bytes, const char* parameters,
         int64_t* executed)
      : program_(program), executed_(executed), shared_bytes_(shared_bytes) {
    thread_local std::vector<Register> registers;  // what they hold at first is as good as poison
    const size_t count = size_t(threads / kLanes) * program.registers;
    if (registers.size() < count) registers.resize(count);
    shared_.add(0, shared_bytes, shared_bytes_.data());
    for (int number = 0; number < threads / kLanes; ++number) {
      const Warp warp{&registers[number * program.registers], number, parameters, &global,
                      &shared_};
      for (const auto& [k, bits] : program.constants) std::fill_n(warp[k], kLanes, bits);
      for (int lane = 0; lane < kLanes; ++lane) warp[kThreadIndex][lane] = kLanes * number + lane;
      std::fill_n(warp[kBlockSize], kLanes, threads);
      warps_.push_back(warp);
    }
  }

  void run_block(int block) {
    clock_.block_started = clock_.now + 1;
    std::vector<int> places(warps_.size(), 0);
    for (const Warp& warp : warps_) std::fill_n(warp[kBlockIndex], kLanes, block);
    do {
      clock_.barrier_passed = clock_.now + 1;
      for (const Warp& warp : warps_) places[warp.number] = run_warp(warp, places[warp.number]);
      if (std::count(places.begin(), places.end(), places[0]) < int(places.size()))
        throw Fault("divergence: only part of a block reached a barrier");
      if (stopwatch_) stopwatch_->pass_barrier();
    } while (places[0] != kEnded);
  }

  Load time_block(int block) {
    stopwatch_.emplace(warps_.size(), program_.registers);
    run_block(block);
    return stopwatch_->load();
  }

  Memory global{"global", clock_, false};
  int place = 0;  // of the latest instruction

 private:
  static constexpr int kEnded = -1;

  // Returns the place after the barrier that the warp reaches.
  int run_warp(const Warp& warp, int start) {
    ++clock_.now;
    paths_.assign(1, {start, kAllLanes, false});
    while (!paths_.empty()) {
      const auto is_first = [](const Path& a, const Path& b) {
        return std::pair(a.waits, a.place) < std::pair(b.waits, b.place);
      };
      const auto first = std::min_element(paths_.begin(), paths_.end(), is_first);
      const Path path = *first;
      paths_.erase(first);
      if (path.waits)
        throw Fault("divergence: only part of a warp reached a barrier or a warp operation");
      if (follow(warp, path)) return place + 1;
    }
    return kEnded;
  }

  // Runs a path until it branches, ends, or catches up with another. Returns whether that is at a
  // barrier.
  bool follow(const Warp& warp, const Path path) {
    int next = INT32_MAX;
    for (const Path& other : paths_)
      if (other.place > path.place) next = std::min(next, other.place);
    for (place = path.place; place != next; ++place) {
      const auto& [code, kind, action, demand] = program_.steps.at(place);
      const Mask lanes = path.lanes & guarded(warp, code);
      const bool meets = (kind == Kind::kCollective || kind == Kind::kBarrier) && lanes;
      if (meets && lanes != kAllLanes) return join({place, path.lanes, true}), false;
      ++executed_[place];
      if (stopwatch_) stopwatch_->issue(warp, code, demand, lanes);
      if (!lanes) continue;
      if (kind == Kind::kBarrier) return true;
      clock_.now += meets;
      if (action) {
        action(warp, lanes);
        continue;
      }
      if (kind == Kind::kBranch) branch(warp, code, lanes);
      return join({place + 1, path.lanes & ~lanes, false}), false;
    }
    return join({place, path.lanes, false}), false;
  }

  static Mask guarded(const Warp& warp, const Instruction& code) {
    if (code.guard < 0) return kAllLanes;
    Mask holds = 0;
    for (int lane = 0; lane < kLanes; ++lane) holds |= Mask(warp[code.guard][lane] & 1) << lane;
    return code.negated ? ~holds : holds;
  }

  void branch(const Warp& warp, const Instruction& code, Mask lanes) {
    if (code.operands.empty()) return join({code.targets[0], lanes, false});
    each_lane(lanes, [&](int lane) {
      join({code.targets.at(uint32_t(warp[code.operands[0]][lane])), 1u << lane, false});
    });
  }

  void join(const Path path) {
    for (Path& other : paths_)
      if (other.place == path.place && path.lanes)
        return void(other = {path.place, other.lanes | path.lanes, false});
    if (path.lanes) paths_.push_back(path);
  }

  const Program& program_;
  int64_t* executed_;
  Clock clock_;
  std::vector<char> shared_bytes_;
  Memory shared_{"shared", clock_, true};
  std::vector<Warp> warps_;
  std::vector<Path> paths_;
  std::optional<Stopwatch> stopwatch_;
};

thread_local std::string fault;

}  // namespace
}  // namespace ptx

using namespace ptx;

#define PTX_EXPORT extern "C" __attribute__((visibility("default")))

PTX_EXPORT const char* ptx_fault() { return fault.c_str(); }

// Returns NULL after a fault. A program lasts as long as the process.
PTX_EXPORT const Program* ptx_load(const char* text) try {
  std::istringstream listing(text);
  Program program;
  size_t constants, steps;
  listing >> program.registers >> constants >> steps;
  program.constants.resize(constants);
  for (auto& [k, bits] : program.constants) listing >> k >> bits;
  while (steps--) program.steps.push_back(read_step(listing));
  return new Program(std::move(program));
} catch (const std::exception& error) {
  fault = error.what();
  return nullptr;
}

// regions holds the address and the size of each piece of global memory. It adds to `executed` how
// many warps ran each instruction, and returns the place of a fault, or -1. With a sample, it runs
// the blocks of those numbers, and fills in their loads.
PTX_EXPORT int ptx_launch(const Program* program, int blocks, int threads, int shared_bytes,
                          const char* parameters, const uint64_t (*regions)[2], int region_count,
                          int64_t* executed, const int* sample, Load* loads, bool writes) {
  Launch launch(*program, threads, shared_bytes, parameters, executed);
  launch.global.is_written = writes;
  for (int k = 0; k < region_count; ++k)
    launch.global.add(regions[k][0], regions[k][1], reinterpret_cast<char*>(regions[k][0]));
  try {
    for (int k = 0; k < blocks; ++k)
      sample ? void(loads[k] = launch.time_block(sample[k])) : launch.run_block(k);
    return -1;
  } catch (const std::exception& error) {
    fault = error.what();
    return launch.place;
  }
}
