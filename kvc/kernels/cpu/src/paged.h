// Attention of new tokens over paged cache heads, each with a length of its own.
#pragma once

#include "simd.h"

namespace {

constexpr int kBlockSize = 16;

// One cache head as one token reads it.
struct Reader {
  int32_t query_row;  // the first of its rows in query and out
  int32_t group;      // how many query heads share it
  int32_t power;      // 1 or 2 adds A or A^2 to each entry's score; 0 adds nothing
};

template <class T>
struct PagedAttention {
  static constexpr int kBlocksAhead = 2;
  static constexpr int kPagesAtOnce = 8;

  const T* query;  // [rows][dim]
  T* out;          // [rows][dim]
  const T* keys;   // [blocks][kBlockSize][dim]
  const T* values;
  float* scores;  // [blocks][kBlockSize]
  const int32_t* table;
  const int64_t* starts;   // [count], into table
  const int32_t* lengths;  // [count]
  const Reader* readers;   // [count]
  int64_t count, longest, largest_group, dim;
  float scale;

  int64_t dim_vectors() const { return ceil_div(dim, kLanes); }

  template <int Dim>
  static KVC_INLINE void widen_whole_block(const T* block, const T* upcoming, Floats* to) {
    for (int j = 0; j < kBlockSize; ++j) {
      KVC_UNROLL
      for (int d = 0; d < Dim; d += 64 / sizeof(T)) __builtin_prefetch(upcoming + j * Dim + d, 0, 2);
      KVC_UNROLL
      for (int d = 0; d < Dim / kLanes; ++d) to[d * kBlockSize + j] = load(block + j * Dim + d * kLanes);
    }
  }

  // A block as [dim vector][slot]. Empty slots hold arbitrary bits and read as 0.
  KVC_INLINE void widen_block(const T* block, int64_t filled, const T* upcoming, Floats* to) const {
    if (filled >= kBlockSize && dim == 64) return widen_whole_block<64>(block, upcoming, to);
    if (filled >= kBlockSize && dim == 128) return widen_whole_block<128>(block, upcoming, to);
    for (int64_t j = 0; j < std::min<int64_t>(filled, kBlockSize); ++j)
      for (int64_t d = 0; d < dim_vectors(); ++d)
        to[d * kBlockSize + j] = load(block + j * dim + d * kLanes, dim - d * kLanes);
    for (int64_t j = filled; j < kBlockSize; ++j)
      for (int64_t d = 0; d < dim_vectors(); ++d) to[d * kBlockSize + j] = Floats{};
  }

  static void softmax(float* logits, int64_t length, int64_t padded) {
    std::fill(logits + length, logits + padded, kMinusInfinity);
    Floats largest = splat(kMinusInfinity), total{};
    for (int64_t j = 0; j < padded; j += kLanes) largest = maximum(largest, load(logits + j));
    const float shift = max_lanes(largest);
    for (int64_t j = 0; j < padded; j += kLanes) {
      const Floats weight = exponential(load(logits + j) - shift);
      store(logits + j, weight);
      total += weight;
    }
    const float normaliser = 1.f / sum_lanes(total);
    for (int64_t j = 0; j < padded; j += kLanes) store(logits + j, load(logits + j) * normaliser);
  }

  // `rows` holds the group's queries first and its outputs afterwards; weights is [group][padded].
  void attend(int64_t index, Floats* rows, Floats* block, float* weights) const {
    const Reader reader = readers[index];
    const int32_t* blocks = table + starts[index];
    const int64_t length = lengths[index], block_count = ceil_div(length, kBlockSize);
    const int64_t padded = block_count * kBlockSize, vectors = dim_vectors();
    const auto stream = [&](int64_t b) {  // all key blocks, then all value blocks
      b = std::min(b, 2 * block_count - 1);
      return b < block_count ? keys + blocks[b] * dim * kBlockSize
                             : values + blocks[b - block_count] * dim * kBlockSize;
    };
    const auto read_block = [&](int64_t b, int64_t filled) __attribute__((always_inline)) {
      // Scattered blocks miss the TLB. Touching several at once overlaps their page walks.
      for (int i = 0; b % kPagesAtOnce == 0 && i < kPagesAtOnce; ++i)
        __builtin_prefetch(stream(b + kPagesAtOnce + i), 0, 2);
      widen_block(stream(b), filled, stream(b + kBlocksAhead), block);
    };

    for (int64_t g = 0; g < reader.group; ++g)
      for (int64_t d = 0; d < vectors; ++d)
        rows[g * vectors + d] = load(query + (reader.query_row + g) * dim + d * kLanes, dim - d * kLanes) * scale;
    for (int64_t b = 0; b < block_count; ++b) {
      read_block(b, length - b * kBlockSize);
      for (int64_t g = 0; g < reader.group; ++g) {
        for (int part = 0; part < kBlockSize; part += kLanes) {
          Floats dots[kLanes] = {};
          for (int64_t d = 0; d < vectors; ++d) {
            KVC_UNROLL
            for (int j = 0; j < kLanes; ++j) dots[j] += rows[g * vectors + d] * block[d * kBlockSize + part + j];
          }
          store(weights + g * padded + b * kBlockSize + part, sum_each(dots));
        }
      }
    }

    for (int64_t g = 0; g < reader.group; ++g) softmax(weights + g * padded, length, padded);
    for (int64_t j = 0; reader.power && j < padded; j += kLanes) {
      Floats gain{};
      for (int64_t g = 0; g < reader.group; ++g) {
        const Floats a = load(weights + g * padded + j);
        gain += reader.power == 2 ? a * a : a;
      }
      float* score = scores + int64_t{blocks[j / kBlockSize]} * kBlockSize + j % kBlockSize;
      store(score, load(score) + gain);
    }

    std::fill_n(rows, reader.group * vectors, Floats{});
    for (int64_t b = 0; b < block_count; ++b) {
      read_block(block_count + b, length - b * kBlockSize);
      for (int64_t g = 0; g < reader.group; ++g) {
        Floats a[kBlockSize];
        KVC_UNROLL
        for (int j = 0; j < kBlockSize; ++j) a[j] = splat(weights[g * padded + b * kBlockSize + j]);
        for (int64_t d = 0; d < vectors; ++d) {
          Floats sums[4] = {};
          KVC_UNROLL
          for (int j = 0; j < kBlockSize; ++j) sums[j % 4] += a[j] * block[d * kBlockSize + j];
          rows[g * vectors + d] += (sums[0] + sums[1]) + (sums[2] + sums[3]);
        }
      }
    }
    for (int64_t g = 0; g < reader.group; ++g)
      for (int64_t d = 0; d < vectors; ++d)
        store(out + (reader.query_row + g) * dim + d * kLanes, rows[g * vectors + d], dim - d * kLanes);
  }

  void run(int threads) const {
#pragma omp parallel num_threads(threads)
    {
      Scratch rows(largest_group * dim_vectors() * kLanes), block(kBlockSize * dim_vectors() * kLanes);
      Scratch weights(largest_group * (longest + kBlockSize));
#pragma omp for schedule(dynamic) nowait
      for (int64_t index = 0; index < count; ++index)
        attend(index, rows.vectors(), block.vectors(), weights.floats());
    }
  }
};

}  // namespace
