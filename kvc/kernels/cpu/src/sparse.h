// What sparse reading does before attention: it scores the summaries of blocks, and picks the best blocks.
#pragma once

#include <cmath>
#include <functional>

#include "paged.h"
#include "rowwise.h"

namespace {

// Products of a few vectors with every row of scattered blocks, which are read where they lie.
template <class T>
struct BlockDots {
  const float* vectors;  // [heads][count][dim]
  const T* rows;         // [blocks][kBlockSize][dim]
  const int32_t* table;  // [heads][width]
  float* out;            // [heads][count][width * kBlockSize]
  int64_t heads, count, width, dim;

  int64_t padded_dim() const { return ceil_div(dim, kChunk) * kChunk; }

  // A head may end inside a chunk, and is then read from `copy`, whose padding stays zero.
  template <int Dim>
  void of_head(int64_t head, float* arranged, T* copy) const {
    const int64_t padded = padded_dim(), stride = width * kBlockSize;
    const BlockProducts<T, Dim> products{padded};
    const auto block_at = [&](int64_t b) { return rows + table[head * width + std::min(b, width - 1)] * dim * kBlockSize; };
    std::fill_n(arranged, count * padded, 0.f);
    for (int64_t v = 0; v < count; ++v)
      for (int64_t d = 0; d < dim; ++d) arranged[v * padded + place_in_chunks<T>(d)] = vectors[(head * count + v) * dim + d];
    for (int64_t b = 0; b < width; ++b) {
      const T *block = block_at(b), *upcoming = block_at(b + 1);
      if (dim != padded) {
        for (int64_t j = 0; j < kBlockSize; ++j) std::copy_n(block + j * dim, dim, copy + j * padded);
        block = copy;
      }
      in_fours(count, [&](int64_t v, auto size) __attribute__((always_inline)) {
        float* own = out + (head * count + v) * stride + b * kBlockSize;
        products.template dots<size.value>(arranged + v * padded, block, upcoming, own, stride);
      });
    }
  }

  void run(int threads) const {
    const auto sized = dim == 64 ? &BlockDots::of_head<64> : dim == 128 ? &BlockDots::of_head<128> : &BlockDots::of_head<0>;
#pragma omp parallel num_threads(threads) if (heads * width * kBlockSize * dim > kWorthThreads)
    {
      Scratch arranged(count * padded_dim());
      std::vector<T> copy(kBlockSize * padded_dim());
#pragma omp for nowait
      for (int64_t head = 0; head < heads; ++head) (this->*sized)(head, arranged.floats(), copy.data());
    }
  }
};

// Integers in the order of the scores, and among equal scores in that of the blocks.
KVC_INLINE uint64_t rank_of(float score, uint32_t block) {
  score += 0.f;  // turns -0 into 0
  const uint32_t bits = read_as<uint32_t>(&score);
  return uint64_t{bits >> 31 ? ~bits : bits | 1u << 31} << 32 | block;
}

// As Kernels.pick_blocks. `picked` is [heads][most]. Returns whether a score that counts is NaN.
bool pick_blocks(const float* scores, const int64_t* own, const int64_t* starts, const int32_t* table, int32_t* picked,
                 int64_t heads, int64_t blocks, int64_t most) {
  std::vector<uint64_t> ranks(blocks);
  bool has_nan = false;
  for (int64_t head = 0; head < heads; ++head, scores += blocks, picked += most) {
    const int64_t others = std::min(own[head], most - 1);
    for (int64_t b = 0; b < own[head]; ++b) {
      has_nan |= std::isnan(scores[b]);
      ranks[b] = rank_of(scores[b], b);
    }
    std::nth_element(ranks.begin(), ranks.begin() + others, ranks.begin() + own[head], std::greater<>());
    for (int64_t i = 0; i < others; ++i) picked[i] = uint32_t(ranks[i]);
    std::sort(picked, picked + others);
    std::fill(picked + others, picked + most, own[head]);
    for (int64_t i = 0; i < most; ++i) picked[i] = table[starts[head] + picked[i]];
  }
  return has_nan;
}

}  // namespace
