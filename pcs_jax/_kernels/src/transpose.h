// Moving four neighbouring elements of many problems into lanes, and back.
#pragma once

#include "simd.h"

namespace pcs {

constexpr int kQuad = 4;

template <class V, class Choice, int... kLane>
V shuffle(V left, V right, Choice, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(left, right, Choice::source(kLane)...);
#else
  return __builtin_shuffle(left, right, Mask<V>{Choice::source(kLane)...});
#endif
}

// Of each four lanes of two vectors, the first or second half, taken `kRun` at a time in turn.
template <int kWidth, int kRun, int kHalf>
struct Interleave {
  static constexpr int source(int lane) {
    int place = lane % kQuad, within = kRun == 1 ? place / 2 : place % 2;
    return place / kRun % 2 * kWidth + lane - place + 2 * kHalf + within;
  }
};

template <int kRun, int kHalf, class V>
V interleave(V left, V right) {
  constexpr int kWidth = kLanes<Element<V>>;
  return shuffle(left, right, Interleave<kWidth, kRun, kHalf>(),
                 std::make_integer_sequence<int, kWidth>());
}

// Transposes each 4 × 4 block of four vectors.
template <class V>
void transpose(V first, V second, V third, V fourth, V* result) {
  V low = interleave<1, 0>(first, second), other_low = interleave<1, 0>(third, fourth);
  V high = interleave<1, 1>(first, second), other_high = interleave<1, 1>(third, fourth);
  result[0] = interleave<2, 0>(low, other_low);
  result[1] = interleave<2, 1>(low, other_low);
  result[2] = interleave<2, 0>(high, other_high);
  result[3] = interleave<2, 1>(high, other_high);
}

// A vector from runs of four elements that lie `step` apart.
template <class T>
Vector<T> load_quads(const T* source, [[maybe_unused]] Index step) {
  if constexpr (kLanes<T> == kQuad) {
    return load<Vector<T>>(source);
  } else {
    [[maybe_unused]] auto quad = [&](int k) { return load<Vector<T, kQuad>>(source + k * step); };
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 8) {
      return _mm512_mask_broadcast_f64x4(_mm512_maskz_broadcast_f64x4(0xFF, quad(0)), 0xF0,
                                         quad(1));
    } else {
      __m512 value = _mm512_maskz_broadcast_f32x4(0xFFFF, quad(0));
      value = _mm512_mask_broadcast_f32x4(value, 0x00F0, quad(1));
      value = _mm512_mask_broadcast_f32x4(value, 0x0F00, quad(2));
      return _mm512_mask_broadcast_f32x4(value, 0xF000, quad(3));
    }
#elif defined(__AVX2__)
    return _mm256_insertf128_ps(_mm256_castps128_ps256(quad(0)), quad(1), 1);
#endif
  }
}

template <class T>
void store_quads(T* target, Index step, Vector<T> value) {
  if constexpr (kLanes<T> == kQuad) return store(target, value);
  Vector<T, kQuad> quads[kLanes<T> / kQuad];
  std::memcpy(quads, &value, sizeof value);
#pragma GCC unroll 4
  for (int k = 0; k < kLanes<T> / kQuad; ++k) store(target + k * step, quads[k]);
}

}  // namespace pcs
