// The register tile that every matrix product here is made of.
#pragma once

#include "simd.h"

namespace {

constexpr int kTileRows = kLanes == 16 ? 8 : 4;
constexpr int kTileVectors = 3;
constexpr int kTileColumns = kTileVectors * kLanes;

struct MultiplyAdd {
  static KVC_INLINE Floats apply(Floats sum, const float* a, Floats b) { return sum + splat(*a) * b; }
};

// Memory to fetch while a tile computes: one address a step.
struct Lookahead {
  const char* address;
  int64_t step;
};

// c[Rows][kTileColumns] (+)= a[Rows][depth] x b[depth][kTileColumns].
// Each sum runs in the order of `depth`, so a row's result does not depend on the rows beside it.
template <int Rows, class Op = MultiplyAdd>
KVC_INLINE void multiply_tile(const float* a, int64_t a_row, int64_t a_step, const float* b,
                              int64_t depth, Floats* c, bool accumulate, Lookahead ahead = {}) {
  Floats sums[Rows][kTileVectors];
  KVC_UNROLL
  for (int r = 0; r < Rows; ++r) {
    KVC_UNROLL
    for (int v = 0; v < kTileVectors; ++v) sums[r][v] = accumulate ? c[r * kTileVectors + v] : Floats{};
  }
  for (int64_t k = 0; k < depth; ++k, a += a_step, b += kTileColumns) {
    if (ahead.address) __builtin_prefetch(ahead.address + k * ahead.step, 0, 2);
    const Floats columns[kTileVectors] = {load(b), load(b + kLanes), load(b + 2 * kLanes)};
    KVC_UNROLL
    for (int r = 0; r < Rows; ++r) {
      KVC_UNROLL
      for (int v = 0; v < kTileVectors; ++v) sums[r][v] = Op::apply(sums[r][v], a + r * a_row, columns[v]);
    }
  }
  KVC_UNROLL
  for (int r = 0; r < Rows; ++r) {
    KVC_UNROLL
    for (int v = 0; v < kTileVectors; ++v) c[r * kTileVectors + v] = sums[r][v];
  }
}

}  // namespace
