// Attention's two products over a head's narrow entries, read as they are stored. kernels/narrow.py has the format.
//
// The grids never touch a channel: q . (offset + step * codes) = offset * sum(q) + step * (q . codes), and likewise
// for values. A field is masked but not shifted, and its power of two is folded into the query or the output.
#pragma once

#include "simd.h"

namespace {

constexpr int kHeader = 4;
constexpr int kNarrowRun = 32;  // entries whose values are mixed while they are in the L1 cache

// Where a reader's entries lie.
struct Span {
  int32_t first;   // the slot of its first wide entry
  int32_t narrow;  // how many narrow ones come before
  int32_t key_bits, value_bits;

  // A tiered head has minus its four widths, a hexadecimal digit each, and its fine entries in place of the bits.
  bool is_tiered() const { return key_bits < 0; }
  int width(int index) const { return (-key_bits >> (4 * index)) & 15; }
  int32_t fine() const { return value_bits; }
};

// One half of an entry. Its channels are laid out as [fields][padded words].
struct Codes {
  int64_t bits, dim, fields = 32 / bits, words = ceil_div(dim, fields), padded = ceil_div(words, kLanes) * kLanes;
  int64_t size() const { return fields * padded; }

  // Calls work(channel, its place, the factor that undoes its field's missing shift).
  template <class Work>
  KVC_INLINE void each_channel(Work work) const {
    for (int64_t f = 0; f < fields; ++f) {
      const float factor = f == fields - 1 ? 1.f : 1.f / float(int64_t{1} << (f * bits));
      for (int64_t w = 0, count = std::min(words, dim - f * words); w < count; ++w)
        work(f * words + w, f * padded + w, factor);
    }
  }

  template <class Work>
  KVC_INLINE void with_bits(Work work) const {
    if (bits == 4) work(std::integral_constant<int, 4>{});
    else if (bits == 8) work(std::integral_constant<int, 8>{});
    else work(std::integral_constant<int, 16>{});
  }
};

template <int Bits>
KVC_INLINE Floats field(Words words, int f) {
  const Words codes = f == 32 / Bits - 1 ? words >> (32 - Bits) : words & (((1u << Bits) - 1) << (f * Bits));
  return __builtin_convertvector((Ints)codes, Floats);
}

KVC_INLINE void prefetch_codes(const uint32_t* codes, int64_t words) {
  for (int64_t w = 0; w < words; w += 16) __builtin_prefetch(codes + w, 0, 3);
}

// Fetches the first pages of the thread's next head, a little at each step of this one. A short head is over before
// its own prefetches pay, and a burst of them stalls.
class Upcoming {
 public:
  static constexpr int kPages = 32;

  explicit Upcoming(int64_t dim) : dim_(dim) {}
  void clear() { count_ = next_ = 0, at_ = end_ = nullptr; }
  void add(const void* page) {
    if (count_ < kPages) pages_[count_++] = static_cast<const char*>(page);
  }

  // A page for every 32 entries.
  KVC_INLINE void fetch(int64_t entries) {
    if (at_ == end_) {
      if (next_ == count_) return;
      at_ = pages_[next_++], end_ = at_ + 32 * dim_;
    }
    const int64_t bytes = std::min<int64_t>(entries * dim_, end_ - at_);
    for (int64_t offset = 0; offset < bytes; offset += 64) __builtin_prefetch(at_ + offset, 0, 2);
    at_ += bytes;
  }

 private:
  int64_t dim_;
  int count_ = 0, next_ = 0;
  const char *pages_[kPages], *at_ = nullptr, *end_ = nullptr;
};

// logits[Rows][stride] = queries[Rows][codes.size()] x entries^T. A load may pass an entry's end, where queries are 0.
template <int Bits, int Rows>
void narrow_dots(const Codes& codes, const float* queries, const uint32_t* const* entries, int64_t count,
                 float* logits, int64_t stride, Upcoming& upcoming) {
  constexpr int kKeys = Rows <= 2 || kRegisters == 32 ? 4 : 2;
  const int64_t padded = codes.padded, size = codes.size();
  for (int64_t first = 0; first < count; first += kLanes) {
    Floats by_key[Rows][kLanes];
    for (int j = 0; j < kLanes; j += kKeys) {
      upcoming.fetch(kKeys);
      Floats sums[Rows][kKeys] = {};
      for (int64_t w = 0; w < padded; w += kLanes) {
        Words words[kKeys];
        KVC_UNROLL
        for (int k = 0; k < kKeys; ++k) {
          words[k] = read_as<Words>(entries[first + j + k] + w);
          if (w % 16 == 0) __builtin_prefetch(entries[first + j + k + kNarrowRun] + w, 0, 3);
        }
        KVC_UNROLL
        for (int f = 0; f < 32 / Bits; ++f) {
          KVC_UNROLL
          for (int k = 0; k < kKeys; ++k) {
            const Floats key = field<Bits>(words[k], f);
            KVC_UNROLL
            for (int r = 0; r < Rows; ++r) sums[r][k] += load(queries + r * size + f * padded + w) * key;
          }
        }
      }
      KVC_UNROLL
      for (int i = 0; i < Rows * kKeys; ++i) by_key[i / kKeys][j + i % kKeys] = sums[i / kKeys][i % kKeys];
    }
    for (int r = 0; r < Rows; ++r) store(logits + r * stride + first, sum_each(by_key[r]));
  }
}

// outputs[Rows][codes.size()] += weights[Rows][stride] x entries.
template <int Bits, int Rows>
void narrow_mix(const Codes& codes, const float* weights, int64_t stride, const uint32_t* const* entries,
                int64_t count, float* outputs, Upcoming& upcoming) {
  constexpr int kMost = (kRegisters - 4) / Rows, kFields = std::min(32 / Bits, kMost >= 8 ? 8 : kMost >= 4 ? 4 : 2);
  const int64_t padded = codes.padded, size = codes.size();
  for (int64_t first = 0; first < count; first += kNarrowRun) {
    const int64_t end = std::min(first + kNarrowRun, count);
    for (int64_t w = 0; w < padded; w += kLanes) {
      KVC_UNROLL
      for (int base = 0; base < 32 / Bits; base += kFields) {
        Floats sums[Rows][kFields];
        KVC_UNROLL
        for (int r = 0; r < Rows; ++r) {
          KVC_UNROLL
          for (int f = 0; f < kFields; ++f) sums[r][f] = load(outputs + r * size + (base + f) * padded + w);
        }
        for (int64_t j = first; j < end; ++j) {
          if (base == 0 && w == 0 && j % 4 == 0) upcoming.fetch(4);
          if (base == 0) __builtin_prefetch(entries[j + kNarrowRun] + w, 0, 3);
          KVC_UNROLL
          for (int f = 0; f < kFields; ++f) {
            const Floats value = field<Bits>(read_as<Words>(entries[j] + w), base + f);
            KVC_UNROLL
            for (int r = 0; r < Rows; ++r) sums[r][f] += splat(weights[r * stride + j]) * value;
          }
        }
        KVC_UNROLL
        for (int r = 0; r < Rows; ++r) {
          KVC_UNROLL
          for (int f = 0; f < kFields; ++f) store(outputs + r * size + (base + f) * padded + w, sums[r][f]);
        }
      }
    }
  }
}

#if defined(__AVX512F__) || defined(KVC_EMULATE_16_LANES)
KVC_INLINE Words in_both_halves(const uint32_t* from) {
#if defined(__AVX512F__)
  return (Words)_mm512_maskz_broadcast_i32x8(0xffff, read_as<__m256i>(from));
#else
  Words words;
  for (int i = 0; i < kLanes; ++i) words[i] = read_as<uint32_t>(from + i % 8);
  return words;
#endif
}

// narrow_mix for 4-bit entries of half a vector. The lanes' upper half takes fields 4 to 7, shifted to look like 0 to 3.
template <int Rows>
void narrow_mix_halves(const Codes& codes, const float* weights, int64_t stride, const uint32_t* const* entries,
                       int64_t count, float* outputs, Upcoming& upcoming) {
  const Words shifts = (Words)(lane_numbers(Lanes{}) / 8 * 16);
  Floats sums[Rows][4] = {};
  for (int64_t j = 0; j < count; ++j) {
    if (j % 4 == 0) upcoming.fetch(4);
    __builtin_prefetch(entries[j + kNarrowRun], 0, 3);
    const Words words = in_both_halves(entries[j]) >> shifts;
    KVC_UNROLL
    for (int f = 0; f < 4; ++f) {
      const Floats value = field<4>(words, f);
      KVC_UNROLL
      for (int r = 0; r < Rows; ++r) sums[r][f] += splat(weights[r * stride + j]) * value;
    }
  }
  KVC_UNROLL
  for (int i = 0; i < Rows * 4; ++i) {
    const int r = i / 4, f = i % 4;
    float* row = outputs + r * codes.size();
    const Floats rescaled = sums[r][f] * (f == 3 ? 0x1p-12f : 0x1p16f);  // as narrow_mix leaves field f + 4
    store(row + f * kLanes, sums[r][f]);
    std::memcpy(row + (f + 4) * kLanes, reinterpret_cast<const char*>(&rescaled) + sizeof rescaled / 2, sizeof rescaled / 2);
  }
}
#endif

// A thread's view of one head at a time.
class NarrowHead {
 public:
  int64_t per_block = 0;
  Upcoming upcoming;

  NarrowHead(int64_t longest, int64_t group, int64_t dim)
      : upcoming(dim), dim_(dim), room_(longest + 2 * kNarrowRun), entries_(2 * room_), grids_(2 * room_),
        rows_(group * (dim + 8 * kLanes)), mixed_(group * dim), sums_(2 * group) {}

  // `halves` are the pool's keys and its values. A block has `pages` pages.
  void open(const Span& span, const int32_t* blocks, const uint32_t* const halves[2], int64_t pages) {
    span_ = span;
    const int64_t key_words = keys().words, value_words = values().words, page_words = 8 * dim_;
    const int64_t per_page = page_words / (key_words + value_words + 2), in_a_half = pages / 2;
    per_block = per_page * pages;
    int64_t j = 0;
    for (int64_t b = 0; j < span.narrow; ++b) {
      for (int64_t p = 0; p < pages && j < span.narrow; ++p) {
        const uint32_t* key_codes = halves[p >= in_a_half] + (blocks[b] * in_a_half + (p & (in_a_half - 1))) * page_words;
        const uint32_t *value_codes = key_codes + per_page * key_words, *grids = value_codes + per_page * value_words;
        const int64_t from = b || p ? 0 : kHeader, count = std::min(per_page - from, span.narrow - j);
        if (from) {
          mean_ = key_codes, spread_ = value_codes;
          prefetch_codes(mean_, dim_ / 2), prefetch_codes(spread_, dim_ / 2 + 15);
        }
        if (j < kNarrowRun) prefetch_codes(key_codes + from * key_words, count * key_words + 15);
        const uint32_t **key = &entries_[j], **value = key + room_;
        for (int64_t i = 0; i < count; ++i) key[i] = key_codes + (from + i) * key_words;
        for (int64_t i = 0; i < count; ++i) value[i] = value_codes + (from + i) * value_words;
        Grids& page = pending_.emplace_back();
        page.words = grids + from, page.to_values = per_page, page.first = j, page.count = count;
        prefetch_codes(grids, 2 * per_page + 15);
        j += count;
      }
    }
    for (; j < span.narrow + 2 * kNarrowRun; ++j) {
      entries_[j] = entries_[0], entries_[room_ + j] = entries_[room_];
      grids_[j] = grids_[room_ + j] = 0;
    }
  }

  template <class T>
  void logits(const T* query, int64_t group, float scale, float* logits, int64_t stride) {
    const Codes codes = keys();
    std::fill_n(rows_.begin(), group * codes.size(), 0.f);
    const Bf16 *mean = reinterpret_cast<const Bf16*>(mean_), *spread = reinterpret_cast<const Bf16*>(spread_);
    for (int64_t g = 0; g < group; ++g) {
      const T* own = query + g * dim_;
      float* row = &rows_[g * codes.size()];
      codes.each_channel([&](int64_t c, int64_t place, float factor) {
        row[place] = widen(own[c]) * widen(read_as<Bf16>(spread + c)) * (scale * factor);
      });
      Floats by_mean{}, by_spread{};
      for (int64_t c = 0; c < dim_; c += kLanes) {
        by_mean += load(own + c, dim_ - c) * load(mean + c, dim_ - c);
        by_spread += load(own + c, dim_ - c) * load(spread + c, dim_ - c);
      }
      sums_[2 * g] = sum_lanes(by_mean) * scale, sums_[2 * g + 1] = sum_lanes(by_spread) * scale;
    }
    codes.with_bits([&](auto bits) {
      in_fours(group, [&](int64_t g, auto size) {
        narrow_dots<decltype(bits)::value, size.value>(codes, &rows_[g * codes.size()], entries_.data(), span_.narrow,
                                                       logits + g * stride, stride, upcoming);
      });
    });
    for (const Grids& page : pending_) {
      std::memcpy(&grids_[page.first], page.words, 4 * page.count);
      std::memcpy(&grids_[room_ + page.first], page.words + page.to_values, 4 * page.count);
    }
    pending_.clear();
    for (int64_t j = 0; j < kNarrowRun; ++j) prefetch_codes(entries_[room_ + j], values().words);
    for (int64_t g = 0; g < group; ++g) {
      for (int64_t j = 0; j < span_.narrow; j += kLanes) {
        const Floats grid = read_as<Floats>(&grids_[j]);
        float* logit = logits + g * stride + j;
        store(logit, first_of_pairs(grid) * load(logit) + (second_of_pairs(grid) * sums_[2 * g + 1] + sums_[2 * g]));
      }
    }
  }

  // Overwrites `weights`, and leaves each row's part of the output in mixed(row).
  void mix(float* weights, int64_t stride, int64_t group) {
    const Codes codes = values();
    for (int64_t g = 0; g < group; ++g) {
      Floats offsets{};
      for (int64_t j = 0; j < span_.narrow; j += kLanes) {
        const Floats grid = read_as<Floats>(&grids_[room_ + j]), weight = load(weights + g * stride + j);
        offsets += weight * second_of_pairs(grid);
        store(weights + g * stride + j, weight * first_of_pairs(grid));
      }
      sums_[g] = sum_lanes(offsets);
    }
    std::fill_n(rows_.begin(), group * codes.size(), 0.f);
    codes.with_bits([&](auto bits) {
      in_fours(group, [&](int64_t g, auto size) {
#if defined(__AVX512F__) || defined(KVC_EMULATE_16_LANES)
        if (codes.bits == 4 && codes.words <= kLanes / 2)
          return narrow_mix_halves<size.value>(codes, weights + g * stride, stride, &entries_[room_], span_.narrow,
                                               &rows_[g * codes.size()], upcoming);
#endif
        narrow_mix<decltype(bits)::value, size.value>(codes, weights + g * stride, stride, &entries_[room_],
                                                      span_.narrow, &rows_[g * codes.size()], upcoming);
      });
    });
    for (int64_t g = 0; g < group; ++g) {
      const float *row = &rows_[g * codes.size()], offset = sums_[g];
      float* __restrict to = &mixed_[g * dim_];
      codes.each_channel([&](int64_t c, int64_t place, float factor) { to[c] = row[place] * factor + offset; });
    }
  }

  const float* mixed(int64_t row) const { return &mixed_[row * dim_]; }

 private:
  struct Grids {  // of one page. They are copied once its keys have been read, when they have arrived.
    const uint32_t* words;
    int64_t to_values, first, count;
  };

  Codes keys() const { return {span_.key_bits, dim_}; }
  Codes values() const { return {span_.value_bits, dim_}; }

  int64_t dim_, room_;
  std::vector<const uint32_t*> entries_;  // [2][room_]: the codes of each key, and of each value
  std::vector<uint32_t> grids_;           // likewise
  std::vector<float> rows_, mixed_, sums_;
  std::vector<Grids> pending_;
  Span span_{};
  const uint32_t *mean_ = nullptr, *spread_ = nullptr;
};

}  // namespace
