// _arrays/linalg.py, for many small matrices, which are too small to repay a call to a library.
#include "registry.h"

namespace pcs {
namespace {

// A square matrix whose rows are filled up with zeros to whole vectors.
template <class T>
class Square {
 public:
  using V = Vector<T>;
  const Index n, width;

  explicit Square(Index entries)
      : n(std::lround(std::sqrt(entries))), width((n - 1) / kLanes<T> + 1), rows_(n * width) {}

  V* row(Index i) { return rows_.data() + i * width; }
  T* entries(Index i) { return reinterpret_cast<T*>(row(i)); }

 private:
  Column<V> rows_;
};

template <class Tile>
struct InverseCholesky {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 2;
  const Call& call;
  Square<T> a;

  InverseCholesky(const Call& call, Index) : call(call), a(call.inputs[0].size) {}

  void operator()(const Tile& tile) {
    const T* given = call.inputs[0].of<T>(tile.first());
    T* found = call.outputs[0].of<T>(tile.first());
    const Index n = a.n;
    for (Index i = 0; i < n; ++i) {
      std::fill_n(a.row(i), a.width, V{});
      for (Index j = i; j < n; ++j) a.entries(i)[j] = (given[i * n + j] + given[j * n + i]) / 2;
    }
    bool definite = eliminate();
    std::fill_n(found, n * n, definite ? 0 : kNaN<T>);
    for (Index i = 0; definite && i < n; ++i) std::copy_n(a.entries(i), i + 1, found + i * n);
  }

  // Turns [A, I] into [L′, L⁻¹] in place: each column of L⁻¹ replaces the one that is cleared.
  bool eliminate() {
    const Index n = a.n, width = a.width;
    for (Index k = 0; k < n; ++k) {
      T pivot = a.entries(k)[k];
      if (!(pivot > 0)) return false;
      const T scale = 1 / std::sqrt(pivot);
      const Index home = k / kLanes<T>;
      const Mask<V> others = lane_numbers<V>() != T(k % kLanes<T>);
      V* top = a.row(k);
      top[home] = others ? top[home] : splat<V>(1);
      for (Index v = 0; v < width; ++v) top[v] *= scale;
      for (Index i = k + 1; i < n; ++i) {
        const T multiple = a.entries(k)[i];
        V* row = a.row(i);
        row[home] = only(others, row[home]);
        for (Index v = 0; v < width; ++v) row[v] -= multiple * top[v];
      }
    }
    return true;
  }
};

template <class Tile>
struct TriangleGram {
  using T = typename Tile::T;
  using V = typename Tile::V;
  static constexpr Index kCost = 2;
  const Call& call;
  Square<T> m, gram;

  TriangleGram(const Call& call, Index)
      : call(call), m(call.inputs[0].size), gram(call.inputs[0].size) {}

  void operator()(const Tile& tile) {
    const T* given = call.inputs[0].of<T>(tile.first());
    T* found = call.outputs[0].of<T>(tile.first());
    const Index n = m.n;
    for (Index i = 0; i < n; ++i) std::copy_n(given + i * n, n, m.entries(i));
    for (Index i = 0; i < n; ++i) {
      for (Index v = 0; v < m.width; ++v) {
        V sum{};
        for (Index k = std::max(i, v * kLanes<T>); k < n; ++k) sum += m.entries(k)[i] * m.row(k)[v];
        gram.row(i)[v] = sum;
      }
    }
    for (Index i = 0; i < n; ++i) std::copy_n(gram.entries(i), n, found + i * n);
  }
};

template <template <class> class Body>
Job* one_at_a_time(const Call& call) {
  if (call.is_double) return new TileJob<Along<double>, Body<Along<double>>>(call);
  return new TileJob<Along<float>, Body<Along<float>>>(call);
}

// Larger ones would leave the cache, and a library is then the faster.
const Declared kDeclared[] = {
    {"linalg.inverse_cholesky", "f[N<65,N] -> f[N,N]", one_at_a_time<InverseCholesky>},
    {"linalg.triangle_gram", "f[N<65,N] -> f[N,N]", one_at_a_time<TriangleGram>},
};

}  // namespace
}  // namespace pcs
