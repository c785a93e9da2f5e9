// One address space, which checks each access for its bounds, its alignment and races.
//
// Two accesses to a word are ordered if one thread makes both, or a barrier that both threads take
// lies between them. The check goes by that rule alone, so it does not depend on the schedule.
#pragma once

#include <cstdlib>
#include <memory>

#include "warp.hpp"

namespace ptx {

// Counts up through a launch: at each block, at each of its barriers, and whenever a warp starts
// or meets in a warp operation.
struct Clock {
  uint32_t now = 0, block_started = 0, barrier_passed = 0;
};

class Memory {
 public:
  // Each block has its own shared memory, which it must write before it reads.
  Memory(const char* name, const Clock& clock, bool is_shared)
      : name_(name), clock_(clock), is_shared_(is_shared) {}

  // The regions must not overlap.
  void add(uint64_t address, uint64_t size, char* data) {
    auto* words = static_cast<Word*>(std::calloc(size / 4 + 1, sizeof(Word)));
    regions_.push_back({address, size, data, {words, std::free}});
  }

  uint64_t load(int thread, uint64_t address, int size) {
    const auto [data, words] = find(address, size);
    for (Word* word = words; word < words + (size >> grain_); ++word) {
      if (is_shared_ && word->written.at < clock_.block_started) fail("a read of unwritten");
      if (races(word->written, thread)) fail("a race of a read with a write in");
      note(word->read, thread);
    }
    uint64_t bits = 0;
    size == 4 ? std::memcpy(&bits, data, 4) : std::memcpy(&bits, data, size);
    return bits;
  }

  void begin_store() { ++stores_; }

  void store(int thread, uint64_t address, int size, uint64_t bits) {
    const auto [data, words] = find(address, size);
    // Several threads may well store the same value. And Triton keeps copies of a sum in several
    // lanes, which may differ in their rounding, and stores any one of them to shared memory.
    const bool changes = std::memcmp(data, &bits, size);
    for (Word* word = words; word < words + (size >> grain_); ++word) {
      const bool is_copy = is_shared_ && word->store == stores_;
      if (changes && !is_copy && races(word->written, thread)) fail("a race of two writes in");
      if (changes && races(word->read, thread)) fail("a race of a write with a read in");
      if (changes || !races(word->written, thread)) word->written = {};
      if (!word->written.at || word->written.at == clock_.now) note(word->written, thread);
      word->store = stores_;
    }
    if (is_written) std::memcpy(data, &bits, size);
  }

  void require_aligned(uint64_t address, int size) const {
    if (address & (size - 1)) fail("a misaligned access to");
  }

  bool is_written = true;  // or else stores are only checked

 private:
  // Who has made the latest ones: warps since the block's barrier, and lanes since the warp's.
  struct Accesses {
    uint32_t at;
    Mask warps, lanes;
    bool by_other_blocks;
  };
  struct Word {
    Accesses read, written;
    uint32_t store;  // the number of the latest
  };
  struct Region {
    uint64_t address, size;
    char* data;
    std::unique_ptr<Word, void (*)(void*)> words;
  };

  bool is_of_another_block(const Accesses& earlier) const {
    return !is_shared_ && earlier.at &&
           (earlier.by_other_blocks || earlier.at < clock_.block_started);
  }

  bool races(const Accesses& earlier, int thread) const {
    if (is_of_another_block(earlier)) return true;
    if (earlier.at < clock_.barrier_passed) return false;
    return earlier.warps & ~(1u << thread / 32) ||
           (earlier.at == clock_.now && earlier.lanes != 1u << thread % 32);
  }

  void note(Accesses& accesses, int thread) const {
    const Mask warps = accesses.at < clock_.barrier_passed ? 0 : accesses.warps;
    const Mask lanes = accesses.at < clock_.now ? 0 : accesses.lanes;
    accesses = {clock_.now, warps | 1u << thread / 32, lanes | 1u << thread % 32,
                is_of_another_block(accesses)};
  }

  // Neighbouring bytes do not race, so from the first short access on each has its own record.
  void split_words() {
    for (Region& region : regions_) {
      auto* bytes = static_cast<Word*>(std::calloc(region.size + 1, sizeof(Word)));
      for (uint64_t k = 0; k < region.size; ++k) bytes[k] = region.words.get()[k / 4];
      region.words.reset(bytes);
    }
    grain_ = 0;
  }

  std::pair<char*, Word*> find(uint64_t address, int size) {
    if (size < 4 && grain_) split_words();
    for (const Region& region : regions_) {
      const uint64_t offset = address - region.address;
      if (offset < region.size && offset + size <= region.size)
        return {region.data + offset, region.words.get() + (offset >> grain_)};
    }
    fail("an access out of bounds in");
  }

  [[noreturn]] void fail(const char* what) const {
    throw Fault(std::string(what) + " " + name_ + " memory");
  }

  const char* name_;
  const Clock& clock_;
  const bool is_shared_;
  uint32_t stores_ = 0;
  int grain_ = 2;  // the log of the bytes that share a record
  std::vector<Region> regions_;
};

inline Action memory_access(const Instruction& code) {
  const bool loads = code.words[0] == "ld", is_shared = code.has("shared"),
             is_parameter = code.has("param");
  const int size = std::stoi(code.words.back().substr(1)) / 8;
  const int unused = code.words.back()[0] == 's' ? 64 - 8 * size : 0;  // bits that take the sign
  const std::vector<int> values =
      loads ? code.results : std::vector(code.operands.begin() + 1, code.operands.end());
  return [=, base = code.operands[0], offset = code.offset](const Warp& warp, Mask mask) {
    Memory& memory = is_shared ? *warp.shared : *warp.global;
    if (!loads) memory.begin_store();
    each_lane(mask, [&](int lane) {
      const int thread = kLanes * warp.number + lane;
      uint64_t address = warp[base][lane] + offset;
      if (is_shared) address = uint32_t(address);
      memory.require_aligned(address, size * int(values.size()));
      for (const int value : values) {
        uint64_t bits = 0;
        if (is_parameter)
          std::memcpy(&bits, warp.parameters + address, size);
        else if (loads)
          bits = memory.load(thread, address, size);
        else
          memory.store(thread, address, size, warp[value][lane]);
        if (loads) warp[value][lane] = int64_t(bits << unused) >> unused;
        address += size;
      }
    });
  };
}

}  // namespace ptx
