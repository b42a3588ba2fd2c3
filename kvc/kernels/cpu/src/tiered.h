// Attention's two products over a head's tiered entries. kernels/tiered.py has the format.
//
// The entries stay rotated: the queries are rotated to meet them, and the output is rotated back. Their codes are
// unpacked a tile at a time, which stays in the L1 cache and is multiplied as a block of wide entries is.
#pragma once

#include "narrow.h"

namespace {

// Unpacks a stream of codes of any width up to 8 bits.
class CodeStream {
 public:
  CodeStream() = default;
  explicit CodeStream(int bits) : bits_(bits), per_load_(bits <= 4 && kLanes >= 8 ? 8 : 4) {
    for (int lane = 0; lane < kLanes; ++lane)
      shifts_[lane] = lane / per_load_ * per_load_ * bits % 8 + lane % per_load_ * bits;
  }

  // It reads a little past the stream's end, and gives finite numbers there.
  KVC_INLINE void unpack(const uint32_t* words, float scale, float* to, int64_t width) const {
    if (per_load_ == 8) unpack<8>(reinterpret_cast<const uint8_t*>(words), scale, to, width);
    else unpack<4>(reinterpret_cast<const uint8_t*>(words), scale, to, width);
  }

 private:
  // One load of 32 bits holds `PerLoad` codes.
  template <int PerLoad>
  KVC_INLINE void unpack(const uint8_t* bytes, float scale, float* to, int64_t width) const {
    const uint32_t bits = bits_, mask = (1u << bits) - 1;
    const Words shifts = shifts_;
    const Floats step = splat(scale), lowest = splat(-0.5f * mask * scale);
    KVC_UNROLL
    for (uint64_t c = 0; c < uint64_t(width); c += kLanes) {
      const uint8_t* first = bytes + c * bits / 8;
      Words loaded = Words{} + (read_as<uint32_t>(first) >> (kLanes < 8 ? c * bits % 8 : 0));
      KVC_UNROLL
      for (int lane = PerLoad; lane < kLanes; lane += PerLoad)
        loaded = lane_numbers(Lanes{}) >= lane ? Words{} + read_as<uint32_t>(first + lane * bits / 8) : loaded;
      store(to + c, __builtin_convertvector((Ints)((loaded >> shifts) & mask), Floats) * step + lowest);
    }
  }

  int bits_ = 0, per_load_ = 0;
  Words shifts_{};
};

// A thread's view of one head at a time. `Products` multiplies tiles of kTile float32 rows.
class TieredHead {
 public:
  static constexpr int kTile = 16;

  // `width` is the head size in whole vectors.
  TieredHead(int64_t longest, int64_t group, int64_t dim, int64_t width, const float* rotation)
      : dim_(dim), width_(width), stride_(ceil_div(width, kTile) * kTile), rotation_(rotation),
        records_(longest), tile_(kTile * width), rows_(group * width), mixed_(group * stride_), by_mean_(group) {}

  // `halves` are the pool's keys and its values. A block has `pages` pages.
  void open(const Span& span, const int32_t* blocks, const uint32_t* const halves[2], int64_t pages) {
    const int64_t page_words = 8 * dim_, in_a_half = pages / 2;
    const auto page = [&](int64_t p) {
      return halves[p % pages / in_a_half] + (blocks[p / pages] * in_a_half + p % in_a_half) * page_words;
    };
    scaling_ = reinterpret_cast<const char*>(page(0));
    prefetch_codes(page(0), page_words);
    count_ = span.narrow, fine_ = span.fine();
    int64_t offset = 3 * dim_ / 2, j = 0;
    for (int t = 0; t < 2; ++t) {
      const int key_bits = span.width(2 * t), value_bits = span.width(2 * t + 1);
      streams_[t][0] = CodeStream(key_bits), streams_[t][1] = CodeStream(value_bits);
      key_words_[t] = ceil_div(dim_ * key_bits, 32);
      const int64_t record = 1 + key_words_[t] + ceil_div(dim_ * value_bits, 32), per_page = page_words / record;
      int64_t place = offset / page_words * per_page + std::min(ceil_div(offset % page_words, record), per_page);
      for (const int64_t end = t ? count_ : fine_; j < end;) {
        const int64_t here = std::min(per_page - place % per_page, end - j);
        const uint32_t* first = page(place / per_page) + place % per_page * record;
        for (int64_t i = 0; i < here; ++i) records_[j + i] = first + i * record;
        j += here, place += here;
      }
      offset = place / per_page * page_words + place % per_page * record;
    }
  }

  template <class T, class Products>
  void logits(const Products& products, const T* query, int64_t group, float scale, float* logits, int64_t stride) {
    float *rows = rows_.floats(), *tile = tile_.floats(), *balanced = mixed_.floats();
    std::fill_n(balanced, group * stride_, 0.f);
    std::fill_n(rows, group * width_, 0.f);
    for (int64_t g = 0; g < group; ++g) {
      by_mean_[g] = 0;
      for (int64_t c = 0; c < dim_; ++c) {
        const float q = widen(query[g * dim_ + c]) * scale;
        by_mean_[g] += q * scaling(0, c), balanced[g * stride_ + c] = q * scaling(1, c);
      }
    }
    for (int64_t c = 0; c < dim_; c += kTile) {
      const float* matrix = rotation_rows(c);
      in_fours(group, [&](int64_t g, auto size) {
        products.template mix<size.value>(balanced + g * stride_ + c, stride_, matrix, matrix, rows + g * width_);
      });
    }
    for (int64_t j = 0; j < count_; j += kTile) {
      unpack_tile<0>(j, products.dim());
      in_fours(group, [&](int64_t g, auto size) {
        products.template dots<size.value>(rows + g * width_, tile, tile, logits + g * stride + j, stride);
      });
    }
    for (int64_t g = 0; g < group; ++g)
      for (float *at = logits + g * stride, *end = at + count_; at < end; at += kLanes) store(at, load(at) + by_mean_[g]);
  }

  // Leaves each row's part of the output in mixed(row). The weights that fill the last tile must be 0.
  template <class Products>
  void mix(const Products& products, const float* weights, int64_t stride, int64_t group) {
    float *rows = rows_.floats(), *tile = tile_.floats(), *mixed = mixed_.floats();
    std::fill_n(rows, group * width_, 0.f);
    for (int64_t j = 0; j < count_; j += kTile) {
      unpack_tile<1>(j, products.dim());
      in_fours(group, [&](int64_t g, auto size) {
        products.template mix<size.value>(weights + g * stride + j, stride, tile, tile, rows + g * width_);
      });
    }
    for (int64_t c = 0; c < dim_; c += kTile) {
      const float* matrix = rotation_rows(c);
      in_fours(group, [&](int64_t g, auto size) {
        products.template dots<size.value>(rows + g * width_, matrix, matrix, mixed + g * stride_ + c, stride_);
      });
    }
    for (int64_t g = 0; g < group; ++g) {
      Floats totals{};
      for (int64_t j = 0; j < count_; j += kLanes) totals += load(weights + g * stride + j);
      const float total = sum_lanes(totals);
      for (int64_t c = 0; c < dim_; ++c) mixed[g * stride_ + c] += total * scaling(2, c);
    }
  }

  const float* mixed(int64_t row) { return mixed_.floats() + row * stride_; }

 private:
  // Row 0 is the keys' mean, 1 their divisor, and 2 the values' mean.
  KVC_INLINE float scaling(int row, int64_t channel) const {
    return widen(read_as<Bf16>(scaling_ + 2 * (row * dim_ + channel)));
  }

  // A tile of the rotation's rows, padded with zeros where it must be.
  const float* rotation_rows(int64_t first) {
    if (dim_ == width_ && dim_ % kTile == 0) return rotation_ + first * dim_;
    float* tile = tile_.floats();
    std::fill_n(tile, kTile * width_, 0.f);
    for (int64_t c = first; c < std::min(first + kTile, dim_); ++c)
      std::copy_n(rotation_ + c * dim_, dim_, tile + (c - first) * width_);
    return tile;
  }

  // `Half` is 0 for keys and 1 for values.
  template <int Half>
  KVC_INLINE void unpack_tile(int64_t first, int64_t width) {
    float* row = tile_.floats();
    const int64_t end = std::min(first + kTile, count_);
    for (int64_t j = first; j < end; ++j, row += width) {
      const int t = j >= fine_;
      if (Half == 0 && j + 2 * kTile < count_) prefetch_codes(records_[j + 2 * kTile], 2 * key_words_[t]);
      const float scale = widen(Bf16(read_as<uint32_t>(records_[j]) >> (16 * Half)));
      streams_[t][Half].unpack(records_[j] + 1 + Half * key_words_[t], scale, row, width);
    }
    std::fill_n(row, (first + kTile - end) * width, 0.f);
  }

  int64_t dim_, width_, stride_;  // the last is of mixed_, in whole tiles
  int64_t count_ = 0, fine_ = 0, key_words_[2] = {};
  const float* rotation_;  // [dim][dim]
  const char* scaling_ = nullptr;
  CodeStream streams_[2][2];  // by tier, for keys and for values
  std::vector<const uint32_t*> records_;
  Scratch tile_, rows_, mixed_;
  std::vector<float> by_mean_;
};

}  // namespace
