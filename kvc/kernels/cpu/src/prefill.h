// Causal attention over one prompt, and sums of its attention by key, in one tiled pass.
//
// Queries lie across the lanes of a vector, so the running softmax needs no work between lanes.
// Tiles are counted from the prompt's end and summed in a fixed order: a statistic comes out the
// same, bit for bit, whatever else was asked for and however many threads run.
#pragma once

#include "tile.h"

namespace {

// The sum of A^power over the queries i >= first_query with i >= j + skip, for each key j. Power 0 is their largest A.
struct Statistic {
  int64_t power, first_query, skip;
};

template <class T>
struct Prefill {
  static constexpr int64_t kKeyBlock = 64;
  static constexpr int64_t kTilesAtOnce = 4;  // query tiles that share each load of a key block
  static constexpr int64_t kParts = 4;        // tasks for each head

  const T* query;  // [queries][heads][dim], the prompt's last positions
  const T* key;    // [length][kv_heads][dim]
  const T* value;  // like key; null with `out`
  T* out;          // like query, or null
  const Statistic* statistics;
  float* sums;  // [statistic_count][heads][length]
  int64_t statistic_count, queries, length, heads, kv_heads, dim;
  float scale;
  int64_t window;      // the keys that a query sees
  float cap;           // or 0
  const float* sinks;  // [heads], or null

  int64_t padded_dim() const { return ceil_div(dim, kTileRows) * kTileRows; }
  int64_t key_blocks() const { return ceil_div(length, kKeyBlock); }
  int64_t padded_length() const { return key_blocks() * kKeyBlock; }

  struct QueryTile {
    Scratch query, out;     // [dim][kTileColumns]
    Scratch weights;        // [keys][kTileColumns]: one block, or all when statistics need them
    Scratch block_largest;  // [key_blocks][kTileColumns]: what each block's weights are relative to
    Floats largest[kTileVectors] = {}, total[kTileVectors] = {};
    Floats weight[kTileVectors] = {};  // of each query's attention, in a statistic
    int64_t counted_keys = 0;          // those that statistics are kept for
    int64_t first = 0;  // the position in lane 0; lanes before the first given query hold zeros
    bool observed = false;

    explicit QueryTile(const Prefill& p)
        : query(p.dim * kTileColumns),
          out(p.padded_dim() * kTileColumns),
          weights((p.statistic_count ? p.padded_length() : kKeyBlock) * kTileColumns),
          block_largest(p.key_blocks() * kTileColumns) {}
    int64_t end() const { return first + kTileColumns; }
    int64_t first_block(int64_t window) const { return std::max<int64_t>(first - window + 1, 0) / kKeyBlock; }
    Ints positions(int v) const { return lane_numbers(Lanes{}) + int32_t(first + v * kLanes); }
  };

  // Keys as [kv_head][key tile][dim][kTileRows]; values as [kv_head][block][dim tile][key][kTileRows].
  void pack_block(int64_t head, int64_t block, float* keys, float* values) const {
    const int64_t start = block * kKeyBlock, offset = (head * padded_length() + start) * padded_dim();
    for (int64_t j = 0; j < std::min(kKeyBlock, length - start); ++j) {
      const int64_t row = ((start + j) * kv_heads + head) * dim;
      float* to = keys + offset + j / kTileRows * kTileRows * padded_dim() + j % kTileRows;
      for (int64_t d = 0; d < dim; ++d) to[d * kTileRows] = widen(key[row + d]);
      for (int64_t d = 0; out && d < dim; ++d)
        values[offset + (d / kTileRows * kKeyBlock + j) * kTileRows + d % kTileRows] = widen(value[row + d]);
    }
  }

  void begin(QueryTile& tile, int64_t index, int64_t head) const {
    tile.first = length - (index + 1) * kTileColumns;
    tile.counted_keys = tile.end();
    tile.observed = std::any_of(statistics, statistics + statistic_count,
                                [&](const Statistic& s) { return s.first_query < tile.end(); });
    for (int64_t lane = 0; lane < kTileColumns; ++lane) {
      const int64_t row = tile.first + lane - (length - queries);
      for (int64_t d = 0; d < dim; ++d)
        tile.query.floats()[d * kTileColumns + lane] =
            row < 0 ? 0.f : widen(query[(row * heads + head) * dim + d]) * scale;
    }
    std::fill_n(tile.out.floats(), padded_dim() * kTileColumns, 0.f);
    for (int v = 0; v < kTileVectors; ++v) {
      tile.largest[v] = splat(sinks ? sinks[head] : std::numeric_limits<float>::lowest());
      tile.total[v] = splat(sinks ? 1.f : 0.f);
      tile.weight[v] = splat(1.f);
    }
  }

  // Takes in a block's keys `from` to `to`, both multiples of kTileRows. `keys` and `values` are the head's.
  // hide(v, column) sets the logits that vector v's queries do not see to minus infinity.
  template <class Hide>
  KVC_INLINE void attend_keys(QueryTile& tile, int64_t block, int64_t from, int64_t to, const float* keys,
                              const float* values, Hide hide) const {
    const int64_t start = block * kKeyBlock;
    Floats* weights = tile.weights.vectors() + (tile.observed ? start * kTileVectors : 0);
    keys += start * padded_dim(), values += start * padded_dim();
    for (int64_t j = from; j < to; j += kTileRows)
      multiply_tile<kTileRows>(keys + j * padded_dim(), 1, kTileRows, tile.query.floats(), dim,
                               weights + j * kTileVectors, false);
    for (int v = 0; v < kTileVectors; ++v) {
      Floats* column = weights + v;
      for (int64_t j = from; cap && j < to; ++j) column[j * kTileVectors] = soft_cap(column[j * kTileVectors], cap);
      hide(v, column);
      Floats largest = tile.largest[v], other = largest, total{};
      for (int64_t j = from; j < to; j += 2) {
        largest = maximum(largest, column[j * kTileVectors]);
        other = maximum(other, column[(j + 1) * kTileVectors]);
      }
      largest = maximum(largest, other);
      for (int64_t j = from; j < to; ++j)
        total += column[j * kTileVectors] = exponential(column[j * kTileVectors] - largest);
      const Floats shrink = exponential(tile.largest[v] - largest);
      tile.total[v] = tile.total[v] * shrink + total;
      tile.largest[v] = tile.block_largest.vectors()[block * kTileVectors + v] = largest;
      for (int64_t d = 0; out && d < dim; ++d) tile.out.vectors()[d * kTileVectors + v] *= shrink;
    }
    for (int64_t d = 0; out && d < dim; d += kTileRows)
      multiply_tile<kTileRows>(values + d * kKeyBlock + from * kTileRows, 1, kTileRows,
                               reinterpret_cast<float*>(weights + from * kTileVectors), to - from,
                               tile.out.vectors() + d * kTileVectors, true);
  }

  void attend_block(QueryTile& tile, int64_t block, const float* keys, const float* values) const {
    const int64_t start = block * kKeyBlock;
    attend_keys(tile, block, 0, kKeyBlock, keys, values, [&](int v, Floats* column) {
      for (int64_t j = 0; j < std::min(tile.end() - window - start, kKeyBlock); ++j)
        column[j * kTileVectors] =
            tile.positions(v) < int32_t(start + j + window) ? column[j * kTileVectors] : splat(kMinusInfinity);
      for (int64_t j = std::max<int64_t>(tile.first - start, 0); j < kKeyBlock; ++j)
        column[j * kTileVectors] =
            tile.positions(v) >= int32_t(start + j) ? column[j * kTileVectors] : splat(kMinusInfinity);
    });
  }

  void add_statistic(QueryTile& tile, int64_t block, const Statistic& statistic, float* by_key) const {
    Floats factor[kTileVectors];
    for (int v = 0; v < kTileVectors; ++v) {
      const Floats largest = tile.block_largest.vectors()[block * kTileVectors + v];
      const Floats normaliser = exponential(largest - tile.largest[v]) / tile.total[v];
      factor[v] = tile.positions(v) >= int32_t(statistic.first_query) ? normaliser * tile.weight[v] : Floats{};
    }
    const bool near_diagonal = (block + 1) * kKeyBlock + statistic.skip > tile.first;
    for (int64_t start = block * kKeyBlock; start < (block + 1) * kKeyBlock; start += kLanes) {
      Floats rows[kLanes];
      for (int j = 0; j < kLanes; ++j) {
        Floats sum{};
        KVC_UNROLL
        for (int v = 0; v < kTileVectors; ++v) {
          Floats a = tile.weights.vectors()[(start + j) * kTileVectors + v] * factor[v];
          if (near_diagonal) a = tile.positions(v) >= int32_t(start + j + statistic.skip) ? a : Floats{};
          sum = statistic.power == 0 ? maximum(sum, a) : sum + (statistic.power == 2 ? a * a : a);
        }
        rows[j] = sum;
      }
      if (statistic.power) store(by_key + start, load(by_key + start) + sum_each(rows));
      for (int j = 0; !statistic.power && j < kLanes; ++j) by_key[start + j] = std::max(by_key[start + j], max_lanes(rows[j]));
    }
  }

  void write(QueryTile& tile, int64_t head, T* to) const {
    for (int64_t lane = 0; lane < kTileColumns; ++lane) {
      const int64_t row = tile.first + lane - (length - queries);
      for (int64_t d = 0; row >= 0 && d < dim; d += kLanes) {
        Floats gathered{};
        for (int i = 0; i < kLanes && d + i < dim; ++i) gathered[i] = tile.out.floats()[(d + i) * kTileColumns + lane];
        store(to + (row * heads + head) * dim + d, gathered / tile.total[lane / kLanes][lane % kLanes], dim - d);
      }
    }
  }

  void finish(QueryTile& tile, int64_t head, float* part_sums) const {
    for (int64_t block = tile.first_block(window); tile.observed && block * kKeyBlock < tile.counted_keys; ++block)
      for (int64_t s = 0; s < statistic_count; ++s)
        if (statistics[s].first_query < tile.end())
          add_statistic(tile, block, statistics[s], part_sums + s * padded_length());
    if (out) write(tile, head, out);
  }

  void run(int threads) const {
    run(threads, [&](QueryTile* tiles, int64_t count, int64_t, const float* keys, const float* values) {
      for (int64_t block = tiles[count - 1].first_block(window); block * kKeyBlock < tiles[0].end(); ++block)
        for (int64_t t = 0; t < count && block * kKeyBlock < tiles[t].end(); ++t)
          if (block >= tiles[t].first_block(window)) attend_block(tiles[t], block, keys, values);
    });
  }

  // attend(tiles, count, head, keys, values) takes a few tiles, the latest first, through all that they see.
  template <class Attend>
  void run(int threads, Attend attend) const {
    const int64_t head_floats = padded_length() * padded_dim(), part_floats = statistic_count * padded_length();
    const int64_t tile_count = ceil_div(queries, kTileColumns);
    Scratch keys(kv_heads * head_floats), values(kv_heads * head_floats), parts(heads * kParts * part_floats);
#pragma omp parallel num_threads(threads)
    {
#pragma omp for schedule(static)
      for (int64_t task = 0; task < kv_heads * key_blocks(); ++task)
        pack_block(task / key_blocks(), task % key_blocks(), keys.floats(), values.floats());

      std::vector<QueryTile> tiles;
      while (int64_t(tiles.size()) < std::min(kTilesAtOnce, tile_count)) tiles.emplace_back(*this);
#pragma omp for schedule(dynamic)
      for (int64_t task = 0; task < heads * kParts; ++task) {
        const int64_t head = task / kParts, base = head / (heads / kv_heads) * head_floats;
        for (int64_t index = task % kParts * kTilesAtOnce; index < tile_count; index += kParts * kTilesAtOnce) {
          const int64_t count = std::min(kTilesAtOnce, tile_count - index);
          for (int64_t t = 0; t < count; ++t) begin(tiles[t], index + t, head);
          attend(tiles.data(), count, head, keys.floats() + base, values.floats() + base);
          for (int64_t t = 0; t < count; ++t) finish(tiles[t], head, parts.floats() + task * part_floats);
        }
      }

#pragma omp for schedule(static)
      for (int64_t row = 0; row < statistic_count * heads; ++row) {
        const float* first = parts.floats() + row % heads * kParts * part_floats + row / heads * padded_length();
        for (int64_t j = 0; j < length; ++j) {
          float sum = 0;
          for (int64_t at = j; at < kParts * part_floats; at += part_floats)
            sum = statistics[row / heads].power ? sum + first[at] : std::max(sum, first[at]);
          sums[row * length + j] = sum;
        }
      }
    }
  }
};

}  // namespace
