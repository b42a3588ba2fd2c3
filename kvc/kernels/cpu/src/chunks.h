// The attention of chunks that each follow the same prompt. kernels/chunks.py says what is computed.
//
// A tile of queries meets the fed keys first, and its state is written out. It then goes on over the prompt.
#pragma once

#include <cmath>

#include "prefill.h"

namespace {

template <class T>
struct ChunkAttention {
  using QueryTile = typename Prefill<T>::QueryTile;
  static constexpr int64_t kKeyBlock = Prefill<T>::kKeyBlock;

  Prefill<T> prefill;     // its one statistic is the sum of squares over all queries
  T* own_out;             // like its queries
  float* own_mass;        // [heads][queries]
  const int32_t* firsts;  // [queries]
  const float* weights;   // [queries]
  int64_t stem;

  int64_t before() const { return prefill.length - prefill.queries; }

  // Each lane sees those of the keys from `begin` to `end` that lie from its `lowest` to its own position.
  void attend_fed(QueryTile& tile, int64_t begin, int64_t end, const Ints* lowest, const float* keys,
                  const float* values) const {
    for (int64_t start = begin / kKeyBlock * kKeyBlock; begin < end && start < end; start += kKeyBlock) {
      const int64_t from = std::max<int64_t>(begin - start, 0) / kTileRows * kTileRows;
      const int64_t to = ceil_div(std::min(end - start, kKeyBlock), kTileRows) * kTileRows;
      prefill.attend_keys(tile, start / kKeyBlock, from, to, keys, values, [&](int v, Floats* column) {
        for (int64_t j = from; j < to; ++j) {
          const int32_t key = start + j;
          const Ints seen = (lowest[v] <= key) & (tile.positions(v) >= key);
          column[j * kTileVectors] = key < end ? (seen ? column[j * kTileVectors] : splat(kMinusInfinity))
                                               : splat(kMinusInfinity);
        }
      });
    }
  }

  void attend_own(QueryTile& tile, int64_t head, const float* keys, const float* values) const {
    const int64_t first_row = tile.first - before();
    const auto chunk_start = [&](int64_t row) { return before() + std::max<int64_t>(firsts[row], stem); };
    Ints of_stem[kTileVectors], of_chunk[kTileVectors];
    for (int lane = 0; lane < kTileColumns; ++lane) {
      const int64_t row = first_row + lane;
      of_stem[lane / kLanes][lane % kLanes] = before();
      of_chunk[lane / kLanes][lane % kLanes] = chunk_start(std::max<int64_t>(row, 0));
      tile.weight[lane / kLanes][lane % kLanes] = row < 0 ? 0.f : weights[row];
    }
    attend_fed(tile, before(), before() + stem, of_stem, keys, values);
    attend_fed(tile, of_chunk[0][0], tile.end(), of_chunk, keys, values);
    prefill.write(tile, head, own_out);
    for (int64_t lane = std::max<int64_t>(-first_row, 0); lane < kTileColumns; ++lane)
      own_mass[head * prefill.queries + first_row + lane] =
          tile.largest[lane / kLanes][lane % kLanes] + std::log(tile.total[lane / kLanes][lane % kLanes]);
    tile.counted_keys = before();
  }

  void run(int threads) const {
    prefill.run(threads, [&](QueryTile* tiles, int64_t count, int64_t head, const float* keys, const float* values) {
      for (int64_t t = 0; t < count; ++t) attend_own(tiles[t], head, keys, values);
      for (int64_t start = 0; start < before(); start += kKeyBlock)
        for (int64_t t = 0; t < count; ++t)
          prefill.attend_keys(tiles[t], start / kKeyBlock, 0, kKeyBlock, keys, values, [&](int, Floats* column) {
            for (int64_t j = before() - start; j < kKeyBlock; ++j) column[j * kTileVectors] = splat(kMinusInfinity);
          });
    });
  }
};

}  // namespace
