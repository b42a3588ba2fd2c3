// The per-token operations of a Llama-style layer, each in one pass and in float32.
#pragma once

#include <cmath>

#include "simd.h"

namespace {

constexpr int64_t kWorthThreads = 1 << 14;  // elements

template <class T>
void rms_norm(const T* x, const T* weight, T* out, int64_t rows, int64_t width, float epsilon, int threads) {
#pragma omp parallel for num_threads(threads) if (rows * width > kWorthThreads)
  for (int64_t r = 0; r < rows; ++r) {
    Floats squares{};
    for (int64_t d = 0; d < width; d += kLanes) {
      const Floats part = load(x + r * width + d, width - d);
      squares += part * part;
    }
    const float factor = 1.f / std::sqrt(sum_lanes(squares) / width + epsilon);
    for (int64_t d = 0; d < width; d += kLanes)
      store(out + r * width + d, load(x + r * width + d, width - d) * factor * load(weight + d, width - d), width - d);
  }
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

// Rotary embedding of x[rows][heads][dim], whose rows are `stride` apart; cos and sin are [rows][dim].
template <class T>
void rotate(const T* x, const T* cos, const T* sin, T* out, int64_t rows, int64_t stride, int64_t heads,
            int64_t dim, int threads) {
  const int64_t half = dim / 2;
#pragma omp parallel for num_threads(threads) if (rows * heads * dim > kWorthThreads)
  for (int64_t r = 0; r < rows; ++r) {
    for (int64_t d = 0; d < half; d += kLanes) {
      const int64_t left = half - d;
      const Floats c = load(cos + r * dim + d, left), s = load(sin + r * dim + d, left);
      for (int64_t h = 0; h < heads; ++h) {
        const T* from = x + r * stride + h * dim + d;
        T* to = out + (r * heads + h) * dim + d;
        const Floats low = load(from, left), high = load(from + half, left);
        store(to, low * c - high * s, left);
        store(to + half, high * c + low * s, left);
      }
    }
  }
}

}  // namespace
