/* Independent chains of multiply-adds, in the widest registers. Returns how many it did. */
#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif

typedef float Vector __attribute__((vector_size(BYTES)));
enum { CHAINS = 12, ROUNDS = 4000000 };
volatile Vector sink;

double spin(float factor) {
  Vector sums[CHAINS];
  for (int k = 0; k < CHAINS; ++k) sums[k] = (Vector){0} + factor * k;
  for (int round = 0; round < ROUNDS; ++round) {
#pragma GCC unroll 12
    for (int k = 0; k < CHAINS; ++k) sums[k] = sums[k] * factor + 1;
  }
  for (int k = 0; k < CHAINS; ++k) sink = sums[k];
  return (double)ROUNDS * CHAINS * (BYTES / 4);
}
