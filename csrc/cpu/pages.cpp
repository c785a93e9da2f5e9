#include "cpu/pages.hpp"

#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <new>
#include <vector>

namespace se2cuda::cpu {
namespace {

constexpr std::align_val_t kCacheLine{64};
constexpr std::size_t kMostSpares = 32;

thread_local int reusers = 0;
thread_local std::vector<Pages::Block> spares;  // from the smallest; it never reallocates

auto first_spare_of(std::size_t bytes) {
  return std::find_if(spares.begin(), spares.end(),
                      [=](const Pages::Block& spare) { return spare.capacity >= bytes; });
}

Pages::Block take(std::size_t bytes) {
  if (reusers && bytes >= kLargeArray) {
    if (const auto spare = first_spare_of(bytes); spare != spares.end()) {
      Pages::Block block = std::move(*spare);
      spares.erase(spare);
      return block;
    }
    spares.clear();  // all are too small, and would only add to the peak
  }
  Pages::Block block{{::operator new(bytes, kCacheLine), {}}, bytes};
  prefer_huge_pages(block.memory.get(), bytes);
  return block;
}

}  // namespace

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  if (bytes < kLargeArray) return;
  const auto start = reinterpret_cast<std::uintptr_t>(memory);
  const std::uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  const std::uintptr_t last = (start + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(first), last - first,
          MADV_HUGEPAGE);  // a refusal costs only time
#endif
}

void start_reusing_pages() { spares.reserve(kMostSpares), ++reusers; }

void stop_reusing_pages() {
  if (!--reusers) spares.clear();
}

void Pages::Free::operator()(void* memory) const { ::operator delete(memory, kCacheLine); }

Pages::Pages(std::size_t bytes) : block_(take(bytes)), size_(bytes) {}

Pages::~Pages() {
  if (block_.capacity >= kLargeArray && reusers && spares.size() < kMostSpares)
    spares.insert(first_spare_of(block_.capacity), std::move(block_));
}

}  // namespace se2cuda::cpu
