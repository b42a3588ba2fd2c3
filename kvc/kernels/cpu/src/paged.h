// Attention of new tokens over paged cache heads, each with a length of its own.
//
// Keys and values go from memory straight to registers, where up to four query heads share each load. A query
// head's sums do not depend on how many others are beside it.
#pragma once

#include "narrow.h"
#include "tiered.h"

namespace {

constexpr int kBlockSize = 16;
static_assert(kBlockSize == TieredHead::kTile);
constexpr int kChunk = 2 * kLanes;  // channels that are loaded together

// One cache head as one token reads it.
struct Reader {
  int32_t query_row;  // the first of its rows in query and out
  int32_t group;      // how many query heads share it
  int32_t power;      // 1 or 2 adds A or A^2 to each entry's score; 0 adds nothing
};

// A chunk's channels as two vectors: in float32 its halves, and in bfloat16 its even and odd channels.
struct Chunk {
  Floats first, second;
};

KVC_INLINE Chunk load_chunk(const float* from) { return {load(from), load(from + kLanes)}; }
KVC_INLINE Chunk load_chunk(const Bf16* from) {
  const Floats pairs = read_as<Floats>(from);
  return {first_of_pairs(pairs), second_of_pairs(pairs)};
}

template <class T>
constexpr int64_t place_in_chunks(int64_t channel) {
  return sizeof(T) == 4 ? channel : channel / kChunk * kChunk + channel % 2 * kLanes + channel % kChunk / 2;
}

// `Dim` is the head size in whole chunks, or 0 for one that is known only at run time.
template <class T, int Dim>
struct BlockProducts {
  int64_t run_time_dim;
  KVC_INLINE int64_t dim() const { return Dim ? Dim : run_time_dim; }

  // logits[Rows][stride] = queries[Rows][dim] x block[kBlockSize][dim]^T.
  template <int Rows>
  KVC_INLINE void dots(const float* queries, const T* block, const T* upcoming, float* logits, int64_t stride) const {
    constexpr int kKeys = Rows <= 2 || kRegisters == 32 ? 4 : 2;
    for (int part = 0; part < kBlockSize; part += kLanes) {
      Floats by_key[Rows][kLanes];
      for (int j = 0; j < kLanes; j += kKeys) {
        Floats sums[Rows][kKeys] = {};
        const int64_t offset = (part + j) * dim();
        for (int64_t d = 0; d < dim(); d += kChunk) {
          KVC_UNROLL
          for (int k = 0; k < kKeys; ++k) {
            if (d * sizeof(T) % 64 == 0) __builtin_prefetch(upcoming + offset + k * dim() + d, 0, 2);
            if (kChunk * sizeof(T) > 64) __builtin_prefetch(upcoming + offset + k * dim() + d + kLanes, 0, 2);
            const Chunk key = load_chunk(block + offset + k * dim() + d);
            KVC_UNROLL
            for (int r = 0; r < Rows; ++r) {
              sums[r][k] += load(queries + r * dim() + d) * key.first;
              sums[r][k] += load(queries + r * dim() + d + kLanes) * key.second;
            }
          }
        }
        KVC_UNROLL
        for (int i = 0; i < Rows * kKeys; ++i) by_key[i / kKeys][j + i % kKeys] = sums[i / kKeys][i % kKeys];
      }
      for (int r = 0; r < Rows; ++r) store(logits + r * stride + part, sum_each(by_key[r]));
    }
  }

  // outputs[Rows][dim] += weights[Rows][stride] x block[kBlockSize][dim].
  template <int Rows>
  KVC_INLINE void mix(const float* weights, int64_t stride, const T* block, const T* upcoming, float* outputs) const {
    constexpr int kMost = (kRegisters - 4) / (2 * Rows);
    constexpr int kChunks = kMost >= 4 && Dim && Dim % (4 * kChunk) == 0 ? 4 : kMost >= 2 && Dim && Dim % (2 * kChunk) == 0 ? 2 : 1;
    constexpr int kLines = ceil_div(kChunks * kChunk * sizeof(T), 64);
    for (int64_t d = 0; d < dim(); d += kChunks * kChunk) {
      Floats sums[Rows][2 * kChunks];
      KVC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        KVC_UNROLL
        for (int v = 0; v < 2 * kChunks; ++v) sums[r][v] = load(outputs + r * dim() + d + v * kLanes);
      }
      for (int j = 0; j < kBlockSize; ++j) {
        KVC_UNROLL
        for (int line = 0; line < kLines; ++line)  // in the order of memory, whatever the order of the loads
          __builtin_prefetch(upcoming + d * kBlockSize + j * kChunks * kChunk + line * 64 / sizeof(T), 0, 2);
        KVC_UNROLL
        for (int c = 0; c < kChunks; ++c) {
          const Chunk value = load_chunk(block + j * dim() + d + c * kChunk);
          KVC_UNROLL
          for (int r = 0; r < Rows; ++r) {
            sums[r][2 * c] += splat(weights[r * stride + j]) * value.first;
            sums[r][2 * c + 1] += splat(weights[r * stride + j]) * value.second;
          }
        }
      }
      KVC_UNROLL
      for (int r = 0; r < Rows; ++r) {
        KVC_UNROLL
        for (int v = 0; v < 2 * kChunks; ++v) store(outputs + r * dim() + d + v * kLanes, sums[r][v]);
      }
    }
  }
};

template <class T>
struct PagedAttention {
  static constexpr int kBlocksAhead = 1;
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
  float scale, cap;
  const float* sinks;  // [heads], or null
  int64_t heads;
  const Span* spans;     // [count], or null
  float* narrow_scores;  // [blocks][scores_per_block]
  int64_t scores_per_block;
  const float* rotation;  // [dim][dim], of tiered entries

  int64_t padded_dim() const { return ceil_div(dim, kChunk) * kChunk; }

  // Empty slots hold arbitrary bits, and a head may end inside a chunk. Such a block is read from a padded copy.
  KVC_INLINE const T* readable(const T* block, int64_t filled, T* copy) const {
    if (filled >= kBlockSize && dim == padded_dim()) return block;
    std::fill_n(copy, kBlockSize * padded_dim(), T{});
    for (int64_t j = 0; j < std::min<int64_t>(filled, kBlockSize); ++j)
      std::copy_n(block + j * dim, dim, copy + j * padded_dim());
    return copy;
  }

  // Leaves weights that are still to be multiplied by what it returns.
  static float softmax(float* logits, int64_t padded, float sink) {
    Floats largest = splat(sink), other = largest, total{};
    for (int64_t j = 0; j < padded; j += 2 * kLanes) {
      largest = maximum(largest, load(logits + j));
      other = maximum(other, load(logits + std::min(j + kLanes, padded - kLanes)));
    }
    const float shift = max_lanes(maximum(largest, other));
    for (int64_t j = 0; j < padded; j += kLanes) {
      const Floats weight = exponential(load(logits + j) - shift);
      store(logits + j, weight);
      total += weight;
    }
    return 1.f / (sum_lanes(total) + exponential(splat(sink - shift))[0]);
  }

  // `rows` holds the group's queries first and its outputs afterwards; weights is [group][padded]: the narrow
  // entries' up to `lead`, and then those of whole wide blocks.
  template <int Dim>
  void attend(int64_t index, float* rows, T* copy, float* weights, float* normalisers, NarrowHead& narrow,
              TieredHead& tiered) const {
    const Reader reader = readers[index];
    const Span span = spans ? spans[index] : Span{};
    const int32_t *narrow_blocks = table + starts[index], *blocks = narrow_blocks + span.first / kBlockSize;
    const int64_t unseen = span.first % kBlockSize, length = unseen + lengths[index] - span.narrow;
    const int64_t block_count = ceil_div(length, kBlockSize), lead = ceil_div(span.narrow, kBlockSize) * kBlockSize;
    const int64_t padded = lead + block_count * kBlockSize, width = padded_dim();
    const BlockProducts<T, Dim> products{width};
    const BlockProducts<float, Dim> tile_products{width};
    const auto stream = [&](int64_t b) {  // all key blocks, then all value blocks
      b = std::min(b, 2 * block_count - 1);
      return b < block_count ? keys + blocks[b] * dim * kBlockSize
                             : values + blocks[b - block_count] * dim * kBlockSize;
    };
    const auto read_block = [&](int64_t b, int64_t filled) __attribute__((always_inline)) {
      // Scattered blocks miss the TLB. Touching several at once overlaps their page walks.
      for (int i = 0; b % kPagesAtOnce == 0 && i < kPagesAtOnce; ++i)
        __builtin_prefetch(stream(b + kPagesAtOnce + i), 0, 2);
      return readable(stream(b), filled, copy);
    };

    if (span.narrow) {
      const uint32_t* const halves[] = {(const uint32_t*)keys, (const uint32_t*)values};
      if (span.is_tiered()) tiered.open(span, narrow_blocks, halves, sizeof(T));
      else narrow.open(span, narrow_blocks, halves, sizeof(T));
      if (block_count) {  // the first wide entry then arrives while the narrow ones are read
        prefetch_codes((const uint32_t*)stream(0), dim * sizeof(T) / 4);
        prefetch_codes((const uint32_t*)stream(block_count), dim * sizeof(T) / 4);
      }
      const T* own = query + reader.query_row * dim;
      if (span.is_tiered()) tiered.logits(tile_products, own, reader.group, scale, weights, padded);
      else narrow.logits(own, reader.group, scale, weights, padded);
    }
    std::fill_n(rows, reader.group * width, 0.f);
    for (int64_t g = 0; g < reader.group; ++g) {
      const T* own = query + (reader.query_row + g) * dim;
      int64_t d = 0;
      for (; d + kChunk <= dim; d += kChunk) {
        const Chunk chunk = load_chunk(own + d);
        store(rows + g * width + d, chunk.first * scale), store(rows + g * width + d + kLanes, chunk.second * scale);
      }
      for (; d < dim; ++d) rows[g * width + place_in_chunks<T>(d)] = widen(own[d]) * scale;
    }
    for (int64_t b = 0; b < block_count; ++b) {
      const T *block = read_block(b, length - b * kBlockSize), *upcoming = stream(b + kBlocksAhead);
      in_fours(reader.group, [&](int64_t g, auto size) __attribute__((always_inline)) {
        products.template dots<size.value>(rows + g * width, block, upcoming, weights + g * padded + lead + b * kBlockSize, padded);
      });
    }

    for (int64_t g = 0; g < reader.group; ++g) {
      float* logits = weights + g * padded;
      for (int64_t j = 0; cap && j < padded; j += kLanes) store(logits + j, soft_cap(load(logits + j), cap));
      std::fill(logits + span.narrow, logits + lead + unseen, kMinusInfinity);
      std::fill(logits + lead + length, logits + padded, kMinusInfinity);
      normalisers[g] = softmax(logits, padded, sinks ? sinks[(reader.query_row + g) % heads] : kMinusInfinity);
    }
    for (int64_t j = 0; reader.power && j < padded; j += kLanes) {
      Floats gain{};
      for (int64_t g = 0; g < reader.group; ++g) {
        const Floats a = load(weights + g * padded + j) * normalisers[g];
        gain += reader.power == 2 ? a * a : a;
      }
      for (int64_t i = 0, place = j + kHeader; i < kLanes && j + i < span.narrow; ++i, ++place)
        narrow_scores[narrow_blocks[place / narrow.per_block] * scores_per_block + place % narrow.per_block] += gain[i];
      if (j < lead) continue;
      float* score = scores + int64_t{blocks[(j - lead) / kBlockSize]} * kBlockSize + j % kBlockSize;
      store(score, load(score) + gain);
    }

    std::fill_n(rows, reader.group * width, 0.f);
    if (span.is_tiered()) tiered.mix(tile_products, weights, padded, reader.group);
    else if (span.narrow) narrow.mix(weights, padded, reader.group);
    for (int64_t b = 0; b < block_count; ++b) {
      const T* block = read_block(block_count + b, length - b * kBlockSize);
      const T* upcoming = stream(block_count + b + kBlocksAhead);
      in_fours(reader.group, [&](int64_t g, auto size) __attribute__((always_inline)) {
        products.template mix<size.value>(weights + g * padded + lead + b * kBlockSize, padded, block, upcoming, rows + g * width);
      });
    }
    for (int64_t g = 0; g < reader.group; ++g) {
      for (int64_t d = 0; d < dim; d += kLanes) {
        Floats gathered;
        for (int i = 0; i < kLanes; ++i) gathered[i] = rows[g * width + place_in_chunks<T>(d + i)];
        if (span.narrow) gathered += load((span.is_tiered() ? tiered.mixed(g) : narrow.mixed(g)) + d, dim - d);
        store(out + (reader.query_row + g) * dim + d, gathered * normalisers[g], dim - d);
      }
    }
  }

  void announce(int64_t index, Upcoming& upcoming) const {
    const int64_t blocks = std::min<int64_t>(spans[index].first / kBlockSize, Upcoming::kPages);
    for (int64_t b = 0; spans[index].narrow && b < blocks; ++b)
      for (const T* half : {keys, values})
        for (size_t page = 0; page < sizeof(T) / 2; ++page)
          upcoming.add(reinterpret_cast<const char*>(half + table[starts[index] + b] * dim * kBlockSize) + page * 32 * dim);
  }

  void run(int threads) const {
    const int64_t in_a_row = spans ? std::clamp<int64_t>(count / (4 * threads), 1, 16) : 1;
    const auto sized = dim == 64 ? &PagedAttention::attend<64> : dim == 128 ? &PagedAttention::attend<128>
                       : dim == 256 ? &PagedAttention::attend<256> : &PagedAttention::attend<0>;
#pragma omp parallel num_threads(threads)
    {
      Scratch rows(largest_group * padded_dim()), weights(largest_group * (longest + 3 * kBlockSize));
      NarrowHead narrow(spans ? longest : 0, largest_group, dim);
      TieredHead tiered(spans ? longest : 0, largest_group, dim, padded_dim(), rotation);
      std::vector<T> copy(kBlockSize * padded_dim());
      std::vector<float> normalisers(largest_group);
#pragma omp for schedule(dynamic, in_a_row) nowait
      for (int64_t index = 0; index < count; ++index) {
        narrow.upcoming.clear();
        if ((index + 1) % in_a_row && index + 1 < count) announce(index + 1, narrow.upcoming);
        if (lengths[index])
          (this->*sized)(index, rows.floats(), copy.data(), weights.floats(), normalisers.data(), narrow, tiered);
      }
    }
  }
};

}  // namespace
