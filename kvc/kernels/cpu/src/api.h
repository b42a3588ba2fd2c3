// The library's C interface. Each .cpp file here compiles it for one instruction set, into a
// library of its own, so that no instruction can reach a CPU that lacks it.
// `bf16` selects the type behind the void pointers: bfloat16, or else float32.
#pragma once

#include "chunks.h"
#include "linear.h"
#include "paged.h"
#include "prefill.h"
#include "rowwise.h"
#include "sparse.h"

#define KVC_EXPORT extern "C" __attribute__((visibility("default")))
#define KVC_WITH_TYPE(...) \
  if (bf16) {              \
    using T = Bf16;        \
    __VA_ARGS__;           \
  } else {                 \
    using T = float;       \
    __VA_ARGS__;           \
  }

// 0 portable, 1 AVX2, 2 AVX-512, 3 AVX-512 with bf16 dot products.
KVC_EXPORT int kvc_cpu_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512bw") ||
      !__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl"))
    return 1;
  return __builtin_cpu_supports("avx512bf16") ? 3 : 2;
#else
  return 0;
#endif
}

KVC_EXPORT int kvc_panel_columns() { return kTileColumns; }

// A library without this is older, and would misread tiered entries.
KVC_EXPORT void kvc_reads_tiered() {}

KVC_EXPORT void kvc_linear(int bf16, int threads, const void* x, const float* panels, const void* bias,
                           void* out, int64_t rows, int64_t inputs, int64_t outputs, int64_t adds) {
  KVC_WITH_TYPE(Linear<T>{(const T*)x, panels, (const T*)bias, (T*)out, rows, inputs, outputs, adds != 0}.run(threads))
}

KVC_EXPORT void kvc_prefill(int bf16, int threads, const void* query, const void* key, const void* value,
                            void* out, const void* statistics, float* sums, int64_t statistic_count,
                            int64_t queries, int64_t length, int64_t heads, int64_t kv_heads, int64_t dim,
                            float scale, int64_t window, float cap, const float* sinks) {
  KVC_WITH_TYPE(Prefill<T>{(const T*)query, (const T*)key, (const T*)value, (T*)out,
                           (const Statistic*)statistics, sums, statistic_count, queries, length, heads,
                           kv_heads, dim, scale, window ? window : length + kTileColumns, cap, sinks}.run(threads))
}

KVC_EXPORT void kvc_chunk_attention(int bf16, int threads, const void* query, const void* key, const void* value,
                                    void* out, void* own_out, float* own_mass, float* sums, const int32_t* firsts,
                                    const float* weights, int64_t stem, int64_t queries, int64_t length, int64_t heads,
                                    int64_t kv_heads, int64_t dim, float scale, float cap, const float* sinks) {
  const Statistic squares{2, 0, 0};
  KVC_WITH_TYPE(const Prefill<T> prefill{(const T*)query, (const T*)key, (const T*)value, (T*)out, &squares, sums, 1,
                                         queries, length, heads, kv_heads, dim, scale, length + kTileColumns, cap, sinks};
                ChunkAttention<T>{prefill, (T*)own_out, own_mass, firsts, weights, stem}.run(threads))
}

KVC_EXPORT void kvc_paged_attention(int bf16, int threads, const void* query, void* out, const void* keys,
                                    const void* values, float* scores, const int32_t* table,
                                    const int64_t* starts, const int32_t* lengths, const void* readers,
                                    int64_t count, int64_t longest, int64_t largest_group, int64_t dim,
                                    float scale, float cap, const float* sinks, int64_t heads, const void* spans,
                                    float* narrow_scores, int64_t scores_per_block, const float* rotation) {
  KVC_WITH_TYPE(PagedAttention<T>{(const T*)query, (T*)out, (const T*)keys, (const T*)values, scores, table,
                                  starts, lengths, (const Reader*)readers, count, longest, largest_group,
                                  dim, scale, cap, sinks, heads, (const Span*)spans, narrow_scores,
                                  scores_per_block, rotation}.run(threads))
}

KVC_EXPORT void kvc_block_dots(int bf16, int threads, const float* vectors, const void* rows, const int32_t* table,
                               float* out, int64_t heads, int64_t count, int64_t width, int64_t dim) {
  KVC_WITH_TYPE(BlockDots<T>{vectors, (const T*)rows, table, out, heads, count, width, dim}.run(threads))
}

KVC_EXPORT void kvc_pick_blocks(int, int, const float* scores, const int64_t* own, const int64_t* starts,
                                int32_t* table, bool* has_nan, int64_t first, int64_t heads, int64_t blocks,
                                int64_t most) {
  *has_nan |= pick_blocks(scores, own, starts, table, table + first, heads, blocks, most);
}

// to[to_rows[i]] = from[from_rows[i]], for keys and values. A row that is read gets no other's contents.
KVC_EXPORT void kvc_copy_rows(int bf16, int threads, const char* from_keys, const char* from_values,
                              char* to_keys, char* to_values, const int64_t* from_rows,
                              const int64_t* to_rows, int64_t count, int64_t dim) {
  const int64_t bytes = dim * (bf16 ? 2 : 4);
#pragma omp parallel for num_threads(threads) if (count * dim > kWorthThreads)
  for (int64_t i = 0; i < count; ++i) {
    std::memmove(to_keys + to_rows[i] * bytes, from_keys + from_rows[i] * bytes, bytes);
    std::memmove(to_values + to_rows[i] * bytes, from_values + from_rows[i] * bytes, bytes);
  }
}

KVC_EXPORT void kvc_rms_norm(int bf16, int threads, const void* x, const void* weight, void* out,
                             int64_t rows, int64_t width, float epsilon) {
  KVC_WITH_TYPE(rms_norm((const T*)x, (const T*)weight, (T*)out, rows, width, epsilon, threads))
}

KVC_EXPORT void kvc_gated_silu(int bf16, int threads, const void* gate_up, void* out, int64_t rows,
                               int64_t width) {
  KVC_WITH_TYPE(gated_silu((const T*)gate_up, (T*)out, rows, width, threads))
}

KVC_EXPORT void kvc_store(int bf16, int threads, const void* qkv, void* query, void* key, void* value,
                          void* pool_keys, void* pool_values, const int64_t* slots, const void* cos,
                          const void* sin, const void* query_weight, const void* key_weight, int64_t tokens,
                          int64_t kv_heads, int64_t copies, int64_t heads, int64_t dim, float epsilon) {
  KVC_WITH_TYPE(Store<T>{(const T*)qkv, (T*)query, (T*)key, (T*)value, (T*)pool_keys, (T*)pool_values, slots,
                         (const T*)cos, (const T*)sin, (const T*)query_weight, (const T*)key_weight, tokens,
                         kv_heads, copies, heads, dim, epsilon}.run(threads))
}
