// Finds the tables of a kernel where the caller has kept them, or else has them written.
#pragma once

#include "cuda/forms.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda {

// With rows = 0 there are only the forms. It must be the first to take from the workspace.
template <class T>
Tables<T> find_tables(Launcher& launcher, const se2cuda_gibbs& kernel, const void* kept,
                      int rows = 0, int columns = 0) {
  const int64_t n = kernel.orientations, taps = int64_t(rows) * columns;
  Form<T>* forms =
      kept ? static_cast<Form<T>*>(const_cast<void*>(kept))
           : launcher.workspace<Form<T>>(n + ceil_div(n * taps * sizeof(T), sizeof(Form<T>)));
  const Tables<T> tables{forms, forms ? reinterpret_cast<T*>(forms + n) : nullptr, rows, columns};
  const int blocks = int(ceil_div(32 + taps, kTableThreads));
  if (!kept)
    launcher.launch(fill_tables<T>, n * blocks, kTableThreads,
                    TablesJob<T>{kernel, tables, blocks});
  return tables;
}

}  // namespace se2cuda::cuda
