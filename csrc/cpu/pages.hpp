// The system maps a large array anew each time, and clears every page at its first use. That is a
// sixth of the time of a solve at 1,024 pixels, and more with pages of 4 KB.
#pragma once

#include <cstddef>
#include <memory>

namespace se2cuda::cpu {

constexpr std::size_t kHugePage = 1 << 21;
constexpr std::size_t kLargeArray = 2 * kHugePage;  // a smaller one need not hold a huge page

// Asks the system to back this memory with huge pages, if it is large. The contents stay the same.
void prefer_huge_pages(void* memory, std::size_t bytes);

// From the one call to the other, this thread's large `Pages` take the memory of earlier ones.
// The last of nested pairs frees it.
void start_reusing_pages();
void stop_reusing_pages();

// Uninitialised memory that starts on a cache line.
class Pages {
 public:
  explicit Pages(std::size_t bytes);
  ~Pages();

  void* data() const { return block_.memory.get(); }
  std::size_t size() const { return size_; }

  struct Free {
    void operator()(void* memory) const;
  };
  struct Block {
    std::unique_ptr<void, Free> memory;
    std::size_t capacity = 0;
  };

 private:
  Block block_;
  std::size_t size_;
};

}  // namespace se2cuda::cpu
