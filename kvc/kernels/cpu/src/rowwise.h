// The per-token operations of a Llama-style layer, each in one pass and in float32.
#pragma once

#include <cmath>

#include "simd.h"

namespace {

constexpr int64_t kWorthThreads = 1 << 14;  // elements

template <class T>
KVC_INLINE void norm_row(const T* x, const T* weight, T* out, int64_t width, float epsilon) {
  Floats squares{};
  for (int64_t d = 0; d < width; d += kLanes) {
    const Floats part = load(x + d, width - d);
    squares += part * part;
  }
  const float factor = 1.f / std::sqrt(sum_lanes(squares) / width + epsilon);
  for (int64_t d = 0; d < width; d += kLanes)
    store(out + d, load(x + d, width - d) * factor * load(weight + d, width - d), width - d);
}

template <class T>
void rms_norm(const T* x, const T* weight, T* out, int64_t rows, int64_t width, float epsilon, int threads) {
#pragma omp parallel for num_threads(threads) if (rows * width > kWorthThreads)
  for (int64_t r = 0; r < rows; ++r) norm_row(x + r * width, weight, out + r * width, width, epsilon);
}

// out[rows][width] = silu(gate) * up, from gate_up[rows][2][width].
template <class T>
void gated_silu(const T* gate_up, T* out, int64_t rows, int64_t width, int threads) {
#pragma omp parallel for num_threads(threads) if (rows * width > kWorthThreads)
  for (int64_t r = 0; r < rows; ++r) {
    for (int64_t d = 0; d < width; d += kLanes) {
      const Floats gate = load(gate_up + 2 * r * width + d, width - d);
      const Floats up = load(gate_up + (2 * r + 1) * width + d, width - d);
      store(out + r * width + d, gate / (1.f + exponential(-maximum(gate, splat(-80.f)))) * up, width - d);
    }
  }
}

// Splits the packed projections, norms and rotates queries and keys, and caches keys and values.
template <class T>
struct Store {
  const T* qkv;  // [tokens][heads + 2 * kv_heads][dim]
  T *query, *key, *value, *pool_keys, *pool_values;
  const int64_t* slots;                // [tokens][kv_heads][copies]; -1 is none
  const T *cos, *sin;                  // [tokens][dim], or null
  const T *query_weight, *key_weight;  // [dim], or null
  int64_t tokens, kv_heads, copies, heads, dim;
  float epsilon;

  void transform(const T* from, T* to, const T* weight, int64_t token) const {
    if (weight) norm_row(from, weight, to, dim, epsilon);
    else std::copy_n(from, dim, to);
    const int64_t half = dim / 2;
    for (int64_t d = 0; cos && d < half; d += kLanes) {
      const int64_t left = half - d;
      const Floats c = load(cos + token * dim + d, left), s = load(sin + token * dim + d, left);
      const Floats low = load(to + d, left), high = load(to + half + d, left);
      store(to + d, low * c - high * s, left);
      store(to + half + d, high * c + low * s, left);
    }
  }

  void run(int threads) const {
#pragma omp parallel for num_threads(threads) if (tokens * heads * dim > kWorthThreads)
    for (int64_t t = 0; t < tokens; ++t) {
      const T* own = qkv + t * (heads + 2 * kv_heads) * dim;
      for (int64_t h = 0; h < heads; ++h) transform(own + h * dim, query + (t * heads + h) * dim, query_weight, t);
      for (int64_t h = 0, row = t * kv_heads; h < kv_heads; ++h, ++row) {
        transform(own + (heads + h) * dim, key + row * dim, key_weight, t);
        std::copy_n(own + (heads + kv_heads + h) * dim, dim, value + row * dim);
        for (const int64_t* slot = slots + row * copies; slot < slots + (row + 1) * copies; ++slot) {
          if (*slot < 0) continue;
          std::copy_n(key + row * dim, dim, pool_keys + *slot * dim);
          std::copy_n(value + row * dim, dim, pool_values + *slot * dim);
        }
      }
    }
  }
};

}  // namespace
