// The border between C++ exceptions and the status codes of the C interface.
#pragma once

#include <new>
#include <stdexcept>

#include "se2cuda.h"

namespace se2cuda {

struct Interrupted {};

se2cuda_status fail(se2cuda_status status, const char* message);

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

void validate(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth);
void validate(const se2cuda_grid& grid, const se2cuda_bank& bank);
void validate_min_plus(const se2cuda_grid& grid, const se2cuda_bank& bank);
void validate(const se2cuda_grid& grid, const se2cuda_table& table);
void validate(const se2cuda_grid& grid, const se2cuda_lines& pass, double depth);
void validate(const se2cuda_rescaling& step);

// Calls body with a value of the element type.
template <class Body>
se2cuda_status guarded(se2cuda_dtype dtype, Body body) {
  try {
    require(dtype == SE2CUDA_FLOAT32 || dtype == SE2CUDA_FLOAT64, "unknown dtype");
    dtype == SE2CUDA_FLOAT32 ? body(float{}) : body(double{});
    return SE2CUDA_OK;
  } catch (const Interrupted&) {
    return fail(SE2CUDA_INTERRUPTED, "interrupted");
  } catch (const std::bad_alloc&) {
    return fail(SE2CUDA_OUT_OF_MEMORY, "out of memory");
  } catch (const std::invalid_argument& error) {
    return fail(SE2CUDA_INVALID_ARGUMENT, error.what());
  } catch (const std::exception& error) {
    return fail(SE2CUDA_RUNTIME_ERROR, error.what());
  }
}

}  // namespace se2cuda
