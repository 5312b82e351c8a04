// _arrays/linalg.py, for many small matrices: one in each lane.
#include "registry.h"

namespace pcs {
namespace {

template <class Tile>
struct Matrices {
  using V = typename Tile::V;
  static constexpr Index kCost = 8;
  const Call& call;
  const Index n;
  Column<V> given, found;

  Matrices(const Call& call, Index entries)
      : call(call), n(std::lround(std::sqrt(entries))), given(entries), found(entries) {}

  // Σ left_k·right_k over first ≤ k < end, for entries that lie the given steps apart.
  static V dot(const V* left, Index left_step, const V* right, Index right_step, Index first,
               Index end) {
    V sum{};
    for (Index k = first; k < end; ++k) sum += left[k * left_step] * right[k * right_step];
    return sum;
  }
};

template <class Tile>
struct InverseCholesky : Matrices<Tile> {
  using V = typename Tile::V;
  using Matrices<Tile>::Matrices;

  void operator()(const Tile& tile) {
    const Index n = this->n;
    V *a = this->given.data(), *m = this->found.data();
    tile.read(this->call.inputs[0], a);
    // L takes the place of the lower triangle, and 1/L_jj is M's diagonal.
    Mask<V> failed{};
    for (Index j = 0; j < n; ++j) {
      V pivot = a[j * n + j] - this->dot(a + j * n, 1, a + j * n, 1, 0, j);
      failed |= ~(pivot > 0);
      V scale = m[j * n + j] = 1 / root(pivot);
      for (Index i = j + 1; i < n; ++i) {
        V entry = (a[i * n + j] + a[j * n + i]) / 2;
        a[i * n + j] = (entry - this->dot(a + i * n, 1, a + j * n, 1, 0, j)) * scale;
      }
    }
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < i; ++j) {
        m[i * n + j] = -this->dot(a + i * n, 1, m + j, n, j, i) * m[i * n + i];
        m[j * n + i] = V{};
      }
    }
    if (any(failed)) {
      for (Index i = 0; i < n * n; ++i) m[i] = failed ? splat<V>(kNaN<Element<V>>) : m[i];
    }
    tile.write(this->call.outputs[0], m);
  }
};

template <class Tile>
struct TriangleGram : Matrices<Tile> {
  using Matrices<Tile>::Matrices;

  void operator()(const Tile& tile) {
    const Index n = this->n;
    auto *m = this->given.data(), *gram = this->found.data();
    tile.read(this->call.inputs[0], m);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) {
        gram[i * n + j] = gram[j * n + i] = this->dot(m + i, n, m + j, n, i, n);
      }
    }
    tile.write(this->call.outputs[0], gram);
  }
};

// Larger ones would leave the cache, and a library is then the faster.
const Declared kDeclared[] = {
    {"linalg.inverse_cholesky", "f[N<65,N] -> f[N,N]", across<InverseCholesky>},
    {"linalg.triangle_gram", "f[N<65,N] -> f[N,N]", across<TriangleGram>},
};

}  // namespace
}  // namespace pcs
