// The exponential and the logarithm of a whole vector.
#pragma once

#include "simd.h"

namespace pcs {

constexpr double inverse_factorial(int k) { return k ? inverse_factorial(k - 1) / k : 1; }

// (exp(x) − 1)/x, from term k of its series on.
template <int k, int kLast, class V>
V exponential_series(V x) {
  constexpr auto kTerm = Element<V>(inverse_factorial(k));
  if constexpr (k == kLast) {
    return splat<V>(kTerm);
  } else {
    return kTerm + x * exponential_series<k + 1, kLast>(x);
  }
}

// exp(x) for |x| < 16: exp(x/32) − 1, squared five times.
template <class V>
V exponential(V x) {
  V excess = x / 32 * exponential_series<1, sizeof(Element<V>) == 4 ? 8 : 13>(x / 32);
#pragma GCC unroll 5
  for (int k = 0; k < 5; ++k) excess *= 2 + excess;
  return 1 + excess;
}

// atanh(s)/s in powers of s², from term k of its series on.
template <int k, int kLast, class V>
V arctanh_series(V square) {
  constexpr auto kTerm = Element<V>(1.0 / (2 * k + 1));
  if constexpr (k == kLast) {
    return splat<V>(kTerm);
  } else {
    return kTerm + square * arctanh_series<k + 1, kLast>(square);
  }
}

// log(x) for a normal, finite x > 0. With x = 2^e·m and m near 1, log m = 2 atanh((m − 1)/(m + 1)).
template <class V>
V logarithm(V x) {
  using T = Element<V>;
  using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
  using Bits = Vector<Word, kLanes<T>>;
  constexpr int kDigits = std::numeric_limits<T>::digits - 1;
  constexpr T kWhole = Word(1) << kDigits, kBias = std::numeric_limits<T>::max_exponent - 1;
  const Bits one = Bits(splat<V>(1));
  Bits biased = (Bits(x) + (one - Bits(splat<V>(M_SQRT1_2)))) >> kDigits;
  V m = V(Bits(x) + one - (biased << kDigits));
  V exponent = V(biased | Bits(splat<V>(kWhole))) - (kWhole + kBias);
  V s = (m - 1) / (m + 1);
  return exponent * T(M_LN2) + 2 * s * arctanh_series<0, sizeof(T) == 4 ? 4 : 9>(s * s);
}

}  // namespace pcs
