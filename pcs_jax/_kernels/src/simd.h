// Vectors of the widest kind that this build targets, by the vector extensions of GCC and Clang.
// Operators work lane by lane, a comparison gives a mask, and `mask ? a : b` selects.
#pragma once

#include <cmath>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "job.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace pcs {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

constexpr int kCacheLine = 64;

template <class T, int N>
struct VectorOf {
  typedef T Type __attribute__((vector_size(N * sizeof(T))));
};

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T, int N = kLanes<T>>
using Vector = typename VectorOf<T, N>::Type;
template <class V>
using Mask = decltype(V{} < V{});
template <class V>
using Element = std::decay_t<decltype(V{}[0])>;

template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();
template <class T>
constexpr T kNaN = std::numeric_limits<T>::quiet_NaN();
template <class T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

template <class V>
V splat(Element<V> value) {
  return value - V{};
}

template <class V>
V load(const void* source) {
  V value;
  std::memcpy(&value, source, sizeof value);
  return value;
}

// In one instruction, where GCC would split a `memcpy` into halves.
template <class V>
void store(void* target, V value) {
  struct __attribute__((packed, may_alias)) Unaligned {
    V value;
  };
  static_cast<Unaligned*>(target)->value = value;
}

template <class V, class F, int... kLane>
V from_lanes(F of_lane, std::integer_sequence<int, kLane...>) {
  return V{Element<V>(of_lane(kLane))...};
}

// The vector whose lane l is `of_lane(l)`.
template <class V, class F>
V from_lanes(F of_lane) {
  return from_lanes<V>(of_lane, std::make_integer_sequence<int, kLanes<Element<V>>>());
}

// Calls `body` on 0 to N − 1 with no loop, so that small arrays stay in registers.
template <int N, class F>
void unrolled(F body) {
  if constexpr (N > 0) {
    unrolled<N - 1>(body);
    body(N - 1);
  }
}

template <class V>
V lane_numbers() {
  return from_lanes<V>([](int lane) { return lane; });
}

template <class M>
bool any(M mask) {
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif defined(__AVX2__)
  return !_mm256_testz_si256(__m256i(mask), __m256i(mask));
#else
  auto halves = Vector<std::int64_t>(mask);
  return halves[0] | halves[1];
#endif
}

template <class M>
bool all(M mask) {
  return !any(~mask);
}

// All lanes combined, half against half.
template <class V, class F>
Element<V> fold(V value, F combine) {
  constexpr int kHalf = sizeof(V) / sizeof(Element<V>) / 2;
  if constexpr (kHalf == 1) {
    return combine(value[0], value[1]);
  } else {
    Vector<Element<V>, kHalf> halves[2];
    std::memcpy(halves, &value, sizeof value);
    return fold(combine(halves[0], halves[1]), combine);
  }
}

template <class V>
Element<V> sum_of_lanes(V value) {
  return fold(value, [](auto left, auto right) { return left + right; });
}

template <class V>
V larger(V left, V right) {
  return left > right ? left : right;
}

template <class V>
V smaller(V left, V right) {
  return left < right ? left : right;
}

template <class V>
V magnitude(V value) {
  return V(Mask<V>(value) & ~Mask<V>(-V{}));
}

template <class V>
Mask<V> is_finite(V value) {
  return magnitude(value) < kInfinity<Element<V>>;
}

#if defined(__AVX512F__)
inline Vector<float> root(Vector<float> value) { return _mm512_maskz_sqrt_ps(-1, value); }
inline Vector<double> root(Vector<double> value) { return _mm512_maskz_sqrt_pd(-1, value); }
#elif defined(__AVX2__)
inline Vector<float> root(Vector<float> value) { return _mm256_sqrt_ps(value); }
inline Vector<double> root(Vector<double> value) { return _mm256_sqrt_pd(value); }
#else
template <class V>
V root(V value) {
  return from_lanes<V>([&](int lane) { return std::sqrt(value[lane]); });
}
#endif

// `value` where the mask holds, and zero elsewhere.
template <class V>
V only(Mask<V> mask, V value) {
  return mask ? value : V{};
}

template <class V>
V one_where(Mask<V> mask) {
  return only(mask, splat<V>(1));
}

// AVX-512 masks a sum for free. Elsewhere, clearing the term costs less than choosing between sums.
template <class V>
void add_where(Mask<V> mask, V& sum, V term) {
  sum = kVectorBytes == 64 ? (mask ? sum + term : sum) : sum + only(mask, term);
}

template <class V>
void add_square_where(Mask<V> mask, V& sum, V term) {
  V kept = only(mask, term);
  sum = kVectorBytes == 64 ? (mask ? sum + term * term : sum) : sum + kept * kept;
}

// The quotient, or zero where the denominator is zero.
template <class V>
V ratio(V numerator, V denominator) {
  return only(denominator != 0, numerator / denominator);
}

}  // namespace pcs
