// out = x W^T + bias, with W packed ahead into panels of kTileColumns outputs.
//
// A panel is [steps][kTileColumns] 32-bit words. In float32 a word is one weight; in bfloat16 it
// is the weights of two neighbouring inputs, which is the form that bf16 dot products take.
#pragma once

#include <type_traits>

#include "tile.h"

namespace {

// KVC_EMULATE_BF16_DOT lets tests run this path's logic on a CPU that lacks the instruction.
#if defined(__AVX512BF16__) || defined(KVC_EMULATE_BF16_DOT)
constexpr bool kHasPairDot = true;
#else
constexpr bool kHasPairDot = false;
#endif

// Two widened inputs against a word of weights, in the order in which MultiplyAdd would take them.
struct WideningMultiplyAdd {
  static KVC_INLINE Floats apply(Floats sum, const float* a, Floats b) {
    return MultiplyAdd::apply(MultiplyAdd::apply(sum, a, first_of_pairs(b)), a + kTileRows, second_of_pairs(b));
  }
};

struct PairDot {
  static KVC_INLINE Floats apply(Floats sum, const float* a, Floats b) {
    const Floats pair = (Floats)(Words{} + read_as<uint32_t>(a));
#if defined(__AVX512BF16__)
    return _mm512_dpbf16_ps(sum, (__m512bh)pair, (__m512bh)b);
#else
    return sum + second_of_pairs(pair) * second_of_pairs(b) + first_of_pairs(pair) * first_of_pairs(b);
#endif
  }
};

template <class Op, int Rows = kTileRows>
void multiply_rows(int64_t rows, const float* a, const float* b, int64_t depth, Floats* c,
                   bool accumulate, Lookahead ahead) {
  constexpr int64_t kStep = std::is_same_v<Op, WideningMultiplyAdd> ? 2 * kTileRows : kTileRows;
  if (rows >= Rows) return multiply_tile<Rows, Op>(a, 1, kStep, b, depth, c, accumulate, ahead);
  if constexpr (Rows > 1) multiply_rows<Op, Rows - 1>(rows, a, b, depth, c, accumulate, ahead);
}

template <class T>
struct Linear {
  static constexpr bool kPairs = std::is_same_v<T, Bf16>;
  static constexpr bool kWidens = kPairs && !kHasPairDot;
  static constexpr int64_t kDepthBlock = 96;  // this much of a panel stays in the L1 cache
  static constexpr int64_t kDepthPerWord = kWidens ? 2 : 1;
  using Op = std::conditional_t<kPairs && kHasPairDot, PairDot, MultiplyAdd>;

  const T* x;           // [rows][inputs]; `inputs` is even
  const float* panels;  // [ceil(outputs / kTileColumns)][words()][kTileColumns]
  const T* bias;        // [outputs], or null
  T* out;               // [rows][outputs]
  int64_t rows, inputs, outputs;
  bool adds;  // to what `out` holds

  int64_t words() const { return kPairs ? inputs / 2 : inputs; }
  int64_t depth() const { return words() * kDepthPerWord; }

  // Rows [first, first + count) as [tile][depth][kTileRows].
  void pack_rows(int64_t first, int64_t count, float* packed) const {
    for (int64_t r = 0; r < count; ++r) {
      const T* row = x + (first + r) * inputs;
      float* to = packed + r / kTileRows * depth() * kTileRows + r % kTileRows;
      for (int64_t k = 0; k < depth(); ++k) {
        if constexpr (kWidens) to[k * kTileRows] = widen(row[k]);
        else std::memcpy(to + k * kTileRows, row + k * (kPairs ? 2 : 1), sizeof(float));
      }
    }
  }

  void multiply_panel(int64_t panel, const float* packed, int64_t count, Floats* sums) const {
    Floats widened[kDepthBlock * kTileVectors];
    const int64_t tiles = ceil_div(count, kTileRows);
    if (kWidens && tiles == 1) {  // each weight is used once, so a widened copy would not pay
      const float* b = panels + panel * words() * kTileColumns;
      const Lookahead ahead{reinterpret_cast<const char*>(b + kDepthBlock / 2 * kTileColumns), kTileColumns * 4};
      return multiply_rows<WideningMultiplyAdd>(count, packed, b, words(), sums, false, ahead);
    }
    for (int64_t k = 0; k < depth(); k += kDepthBlock) {
      const int64_t steps = std::min(kDepthBlock, depth() - k), block_words = steps / kDepthPerWord;
      const float* b = panels + (panel * words() + k / kDepthPerWord) * kTileColumns;
      const char* next = reinterpret_cast<const char*>(b + block_words * kTileColumns);
      const int64_t share = block_words * kTileColumns * 4 / tiles;
      if constexpr (kWidens) {
        for (int64_t w = 0; w < block_words; ++w) {
          KVC_UNROLL
          for (int v = 0; v < kTileVectors; ++v) {
            const Floats pairs = load(b + w * kTileColumns + v * kLanes);
            widened[2 * w * kTileVectors + v] = first_of_pairs(pairs);
            widened[(2 * w + 1) * kTileVectors + v] = second_of_pairs(pairs);
          }
        }
        b = reinterpret_cast<const float*>(widened);
      }
      for (int64_t t = 0; t < tiles; ++t) {
        multiply_rows<Op>(count - t * kTileRows, packed + (t * depth() + k) * kTileRows, b, steps,
                          sums + t * kTileRows * kTileVectors, k > 0, {next + t * share, share / steps});
      }
    }
  }

  void write_panel(int64_t panel, int64_t first, int64_t count, const Floats* sums) const {
    for (int64_t r = 0; r < count; ++r) {
      for (int v = 0; v < kTileVectors; ++v) {
        const int64_t column = panel * kTileColumns + v * kLanes, left = outputs - column;
        if (left <= 0) break;
        T* to = out + (first + r) * outputs + column;
        Floats sum = sums[r * kTileVectors + v];
        if (bias) sum += load(bias + column, left);
        store(to, adds ? load(to, left) + sum : sum, left);
      }
    }
  }

  void run(int threads) const {
    // A block of packed rows stays in the L2 cache while the panels stream past it.
    const int64_t most_rows = std::clamp<int64_t>(100000 / depth(), 48, 192);
    const int64_t block_rows = ceil_div(ceil_div(rows, ceil_div(rows, most_rows)), kTileRows) * kTileRows;
    const int64_t blocks = ceil_div(rows, block_rows), panel_count = ceil_div(outputs, kTileColumns);
#pragma omp parallel num_threads(threads)
    {
      Scratch packed(block_rows * depth()), sums(block_rows * kTileColumns);
      int64_t packed_block = -1;
#pragma omp for schedule(static) nowait
      for (int64_t task = 0; task < blocks * panel_count; ++task) {
        const int64_t block = task / panel_count, panel = task % panel_count;
        const int64_t first = block * block_rows, count = std::min(block_rows, rows - first);
        if (block != packed_block) pack_rows(first, count, packed.floats());
        packed_block = block;
        multiply_panel(panel, packed.floats(), count, sums.vectors());
        write_panel(panel, first, count, sums.vectors());
      }
    }
  }
};

}  // namespace
