#include "cpu/pages.hpp"

#include <sys/mman.h>

#include <cstdint>

namespace se2cuda::cpu {

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHugePage = 1 << 21;
  if (bytes < 2 * kHugePage) return;  // a smaller block need not hold one
  const auto start = reinterpret_cast<std::uintptr_t>(memory);
  const std::uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  const std::uintptr_t last = (start + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(first), last - first,
          MADV_HUGEPAGE);  // a refusal costs only time
#endif
}

}  // namespace se2cuda::cpu
