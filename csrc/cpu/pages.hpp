// Large arrays are mapped anew for each call, and their first use faults every page in. With pages
// of 4 KB, that is a quarter of the time of a convolution at 1,024 pixels.
#pragma once

#include <cstddef>

namespace se2cuda::cpu {

// Asks the system to back this memory with huge pages, if it is large. The contents stay the same.
void prefer_huge_pages(void* memory, std::size_t bytes);

}  // namespace se2cuda::cpu
