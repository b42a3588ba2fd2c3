// Vectors of the widest kind that this translation unit is compiled for, and number formats.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define KVC_INLINE inline __attribute__((always_inline))
#define KVC_UNROLL _Pragma("GCC unroll 16")

namespace {

#if defined(__AVX512F__) || defined(KVC_EMULATE_16_LANES)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

constexpr int kRegisters = kLanes == 16 ? 32 : 16;

using Floats = float __attribute__((vector_size(4 * kLanes), may_alias));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Words = uint32_t __attribute__((vector_size(4 * kLanes)));
using Halves = uint16_t __attribute__((vector_size(2 * kLanes)));
using Bf16 = uint16_t;
using Lanes = std::make_index_sequence<kLanes>;

constexpr float kMinusInfinity = -std::numeric_limits<float>::infinity();

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

template <class To, class From>
KVC_INLINE To read_as(const From* from) {
  To value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

KVC_INLINE Floats splat(float x) { return x - Floats{}; }
KVC_INLINE Floats maximum(Floats a, Floats b) { return a > b ? a : b; }

KVC_INLINE Floats load(const float* from) { return read_as<Floats>(from); }
KVC_INLINE Floats load(const Bf16* from) {
#if defined(__AVX512F__)  // GCC splits the generic conversion into two halves.
  return (Floats)((Words)_mm512_maskz_cvtepu16_epi32(0xffff, read_as<__m256i>(from)) << 16);
#elif defined(__AVX2__)
  return (Floats)((Words)_mm256_cvtepu16_epi32(read_as<__m128i>(from)) << 16);
#else
  return (Floats)(__builtin_convertvector(read_as<Halves>(from), Words) << 16);
#endif
}

KVC_INLINE void store(float* to, Floats x) { std::memcpy(to, &x, sizeof x); }
KVC_INLINE void store(Bf16* to, Floats x) {
  const Words bits = (Words)x;
  const Words nearest_even = (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
  const Halves halves = __builtin_convertvector(x == x ? nearest_even : Words{} + 0x7fc0, Halves);
  std::memcpy(to, &halves, sizeof halves);
}

// Each lane holds two bfloat16 numbers.
KVC_INLINE Floats first_of_pairs(Floats pairs) { return (Floats)((Words)pairs << 16); }
KVC_INLINE Floats second_of_pairs(Floats pairs) { return (Floats)((Words)pairs & 0xffff0000u); }

KVC_INLINE float widen(float x) { return x; }
KVC_INLINE float widen(Bf16 x) {
  const uint32_t bits = uint32_t{x} << 16;
  return read_as<float>(&bits);
}

// Loads and stores that touch at most `count` elements; missing lanes read as 0.
template <class T>
KVC_INLINE Floats load(const T* from, int64_t count) {
  if (count >= kLanes) return load(from);
  T padded[kLanes] = {};
  std::copy_n(from, count, padded);
  return load(padded);
}

template <class T>
KVC_INLINE void store(T* to, Floats x, int64_t count) {
  if (count >= kLanes) return store(to, x);
  T padded[kLanes];
  store(padded, x);
  std::copy_n(padded, count, to);
}

template <size_t... I>
KVC_INLINE Ints lane_numbers(std::index_sequence<I...>) {
  return Ints{int32_t(I)...};
}

// Sums of neighbouring lanes: a's in the low half, b's in the high half.
KVC_INLINE Floats add_neighbours(Floats a, Floats b) {
#if defined(__clang__)
  Floats sums;
  for (int i = 0; i < kLanes / 2; ++i) {
    sums[i] = a[2 * i] + a[2 * i + 1];
    sums[i + kLanes / 2] = b[2 * i] + b[2 * i + 1];
  }
  return sums;
#else
  const Ints even = lane_numbers(Lanes{}) * 2;
  return __builtin_shuffle(a, b, even) + __builtin_shuffle(a, b, even + 1);
#endif
}

// Lane i of the result is the sum of rows[i]'s lanes.
template <int N = kLanes>
KVC_INLINE Floats sum_each(const Floats* rows) {
#if defined(__AVX2__) && !defined(__AVX512F__)  // Crosses the register's halves once, as that is slow here.
  const auto pairs = [](Floats a, Floats b) { return _mm256_shuffle_ps(a, b, 0x88) + _mm256_shuffle_ps(a, b, 0xdd); };
  const Floats low = pairs(pairs(rows[0], rows[1]), pairs(rows[2], rows[3]));
  const Floats high = pairs(pairs(rows[4], rows[5]), pairs(rows[6], rows[7]));
  return _mm256_blend_ps(low, high, 0xf0) + _mm256_permute2f128_ps(low, high, 0x21);
#else
  if constexpr (N == 1) return rows[0];
  else return add_neighbours(sum_each<N / 2>(rows), sum_each<N / 2>(rows + N / 2));
#endif
}

KVC_INLINE float sum_lanes(Floats x) {
  for (int n = kLanes; n > 1; n /= 2) x = add_neighbours(x, x);
  return x[0];
}

KVC_INLINE float max_lanes(Floats x) {
  float largest = x[0];
  for (int i = 1; i < kLanes; ++i) largest = std::max(largest, x[i]);
  return largest;
}

// e^x for x <= 88, to about one unit in the last place; NaN stays NaN. Results under e^-60 become
// 0, because arithmetic on subnormal numbers is a hundred times slower.
KVC_INLINE Floats exponential(Floats x) {
  constexpr float kRounder = 12582912.f;  // 1.5 * 2^23: adding it leaves an integer in the low bits
  const Floats shifted = x * 1.44269504f + kRounder;
  const Floats n = shifted - kRounder;
  const Floats r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  Floats series = splat(1.f / 5040);
  KVC_UNROLL
  for (float term : {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + term;
  const Floats power_of_two = (Floats)(((Words)shifted + 127) << 23);
  return x < -60.f ? Floats{} : series * power_of_two;
}

// cap * tanh(x / cap).
KVC_INLINE Floats soft_cap(Floats x, float cap) {
  const Floats z = x * (1.f / cap), size = maximum(z, -z), square = z * z;
  const Floats e = exponential(-2.f * size), far = (1.f - e) / (1.f + e);
  const Floats near = z + z * square * (-1.f / 3 + square * (2.f / 15 - square * (17.f / 315)));  // `far` cancels here
  return cap * (size < 0.125f ? near : z < 0.f ? -far : far);
}

// Calls work(first row, std::integral_constant of the rows) until `group` rows are covered.
template <class Work>
KVC_INLINE void in_fours(int64_t group, Work work) {
  int64_t first = 0;
  for (; first + 4 <= group; first += 4) work(first, std::integral_constant<int, 4>{});
  if (group - first == 3) work(first, std::integral_constant<int, 3>{});
  if (group - first == 2) work(first, std::integral_constant<int, 2>{});
  if (group - first == 1) work(first, std::integral_constant<int, 1>{});
}

// Aligned, zeroed working memory.
class Scratch {
 public:
  explicit Scratch(int64_t floats) : cells_(ceil_div(floats, kLanes) + 1) {}
  Floats* vectors() { return &cells_[0].value; }
  float* floats() { return reinterpret_cast<float*>(cells_.data()); }

 private:
  struct alignas(4 * kLanes) Cell {
    Floats value;
  };
  std::vector<Cell> cells_;
};

}  // namespace
