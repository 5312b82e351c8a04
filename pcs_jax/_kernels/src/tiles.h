// Two ways to lay problems over vectors, so that each formula is written once for both.
// A tile holds its cells as vectors 0 to `vectors() - 1`. A vector that stands for whole problems,
// such as a sum over cells, has each problem's value in all of that problem's lanes.
#pragma once

#include <array>
#include <vector>

#include "transpose.h"

namespace pcs {

// Scratch space for a tile's vectors. Reading may spill into a few more.
template <class V>
struct Column : std::vector<V> {
  explicit Column(Index vectors) : std::vector<V>(vectors + kQuad) {}
};

// A problem in each lane, and vector i is cell i. For few cells.
template <class Real>
class Across {
 public:
  using T = Real;
  using V = Vector<T>;
  static constexpr Index kProblems = kLanes<T>;

  Across(Index cells, Index first, Index end) : cells_(cells), first_(first), left_(end - first) {}

  Index first() const { return first_; }
  Index cells() const { return cells_; }
  Index vectors() const { return cells_; }
  V sum(V value) const { return value; }
  V max(V value) const { return value; }
  Mask<V> in_any_cell(Mask<V> mask) const { return mask; }
  void clear_spare_lanes(V*) const {}

  // One cell of a column, for whole problems.
  V pick(const V* column, Index cell) const { return column[cell]; }
  void add_to_cell(V* column, Index cell, V value) const { column[cell] += value; }

  void read(const Array& array, V* column) const {
    if constexpr (kProblems >= kQuad) {
      // A problem after this tile makes it safe to read past a row's end.
      if (array.stride >= kQuad - 1 && left_ > kProblems) {
        Index stride = array.stride;
        for (Index i = 0; i < cells_; i += kQuad) {
          auto row = [&](int k) { return load_quads(array.of<T>(first_ + k) + i, kQuad * stride); };
          transpose(row(0), row(1), row(2), row(3), column + i);
        }
        return;
      }
    }
    read(array, column, 0, 1);
  }

  // Column k of an array [J, width].
  __attribute__((noinline)) void read(const Array& array, V* column, Index k, Index width) const {
    for (Index i = 0; i < cells_; ++i) column[i] = gather<T>(array, i * width + k);
  }

  // `rows` rows of an array [any, J], from `first_row` on.
  void write(const Array& array, const V* values, Index first_row = 0, Index rows = 1) const {
    Index length = rows * cells_, offset = first_row * cells_, stride = array.stride;
    if constexpr (kProblems >= kQuad) {
      if (length >= kQuad && left_ >= kProblems) {
        T* target = array.of<T>(first_) + offset;
        for (Index next = 0; next < length; next += kQuad) {
          Index i = std::min(next, length - kQuad);
          V row[kQuad];
          transpose(values[i], values[i + 1], values[i + 2], values[i + 3], row);
#pragma GCC unroll 4
          for (int k = 0; k < kQuad; ++k)
            store_quads(target + k * stride + i, kQuad * stride, row[k]);
        }
        return;
      }
    }
    for (Index i = 0; i < length; ++i) scatter<T>(array, offset + i, values[i]);
  }

  template <class U>
  V read_scalar(const Array& array) const {
    return gather<U>(array, 0);
  }

  template <class U>
  void write_scalar(const Array& array, V value) const {
    if (left_ < kProblems) return scatter<U>(array, 0, value);
    store(array.of<U>(first_), convert<U>(value));
  }

 private:
  template <class U>
  static Vector<U, kLanes<T>> convert(V value) {
    if constexpr (std::is_same_v<U, T>) {
      return value;
    } else {
      auto whole = __builtin_convertvector(value, Vector<std::int32_t, kLanes<T>>);
      return __builtin_convertvector(whole, Vector<U, kLanes<T>>);
    }
  }

  // Spare lanes repeat the first problem.
  template <class U>
  V gather(const Array& array, Index offset) const {
    const U* source = array.of<U>(first_) + offset;
    if (array.stride == 0) return splat<V>(*source);
    T lanes[kProblems];
    for (Index k = 0; k < kProblems; ++k) lanes[k] = source[k < left_ ? k * array.stride : 0];
    return load<V>(lanes);
  }

  template <class U>
  void scatter(const Array& array, Index offset, const V& value) const {
    U* target = array.of<U>(first_) + offset;
    Index used = std::min(left_, kProblems), stride = array.stride;
#pragma GCC unroll 4
    for (Index k = 0; k < used; ++k) target[k * stride] = U(value[k]);
  }

  Index cells_, first_, left_;
};

// One problem, with a cell in each lane. It needs a vector's worth of cells. Vector 0 holds the
// remainder, and its spare lanes overlap vector 1.
template <class Real>
class Along {
 public:
  using T = Real;
  using V = Vector<T>;
  static constexpr Index kProblems = 1;

  Along(Index cells, Index first, Index)
      : cells_(cells), problem_(first), spare_(-cells & (kLanes<T> - 1)) {}

  Index first() const { return problem_; }
  Index cells() const { return cells_; }
  Index vectors() const { return std::size_t(cells_ + spare_) / kLanes<T>; }
  V sum(V value) const { return splat<V>(sum_of_lanes(value)); }
  V max(V value) const {
    return splat<V>(fold(value, [](auto a, auto b) { return larger(a, b); }));
  }
  Mask<V> in_any_cell(Mask<V> mask) const { return splat<Mask<V>>(-int(any(mask))); }

  void clear_spare_lanes(V* column) const {
    column[0] = only(lane_numbers<V>() < T(kLanes<T> - spare_), column[0]);
  }

  V pick(const V* column, Index cell) const {
    Index i = vector_of(cell);
    return splat<V>(column[i][cell - start(i)]);
  }

  void add_to_cell(V* column, Index cell, V value) const {
    Index i = vector_of(cell);
    column[i] += only(lane_numbers<V>() == T(cell - start(i)), value);
  }

  void read(const Array& array, V* column) const {
    const T* source = array.of<T>(problem_);
    column[0] = load<V>(source);
    for (Index i = 1; i < vectors(); ++i) column[i] = load<V>(source + start(i));
  }

  void read(const Array& array, V* column, Index k, Index width) const {
    for (Index i = 0; i < vectors(); ++i) {
      const T* source = array.of<T>(problem_) + start(i) * width + k;
      column[i] = from_lanes<V>([&](int lane) { return source[lane * width]; });
    }
  }

  void write(const Array& array, const V* values, Index row = 0, Index /*rows*/ = 1) const {
    T* target = array.of<T>(problem_) + row * cells_;
    store(target, values[0]);
    for (Index i = 1; i < vectors(); ++i) store(target + start(i), values[i]);
  }

  template <class U>
  V read_scalar(const Array& array) const {
    return splat<V>(*array.of<U>(problem_));
  }

  template <class U>
  void write_scalar(const Array& array, V value) const {
    *array.of<U>(problem_) = U(value[0]);
  }

 private:
  Index start(Index i) const { return i ? i * kLanes<T> - spare_ : 0; }
  Index vector_of(Index cell) const { return std::size_t(cell + spare_) / kLanes<T>; }

  Index cells_, problem_, spare_;
};

// Fetches a later tile's part of an array, a vector at each step of a loop over this tile, so that
// memory works while the arithmetic does.
class Prefetcher {
 public:
  template <class Tile>
  Prefetcher(const Tile& tile, const Array& array)
      : ahead_(std::uintptr_t(array.of<typename Tile::T>(tile.first())) +
               std::clamp<Index>(tile.vectors() * kVectorBytes, 1024, 16384)) {}

  __attribute__((always_inline)) void step(Index i) const {
    __builtin_prefetch(reinterpret_cast<void*>(ahead_ + i * kVectorBytes));
  }

 private:
  std::uintptr_t ahead_;  // an integer, since it may lie beyond the array
};

template <class V, class... More>
std::array<V, 1 + sizeof...(More)> several(V first, More... more) {
  return {first, more...};
}

template <class V, std::size_t N>
void add(std::array<V, N>& sums, const std::array<V, N>& terms) {
#pragma GCC unroll 8
  for (std::size_t k = 0; k < N; ++k) sums[k] += terms[k];
}

// The sums over cells of the `several` terms that `terms(i)` gives for each vector.
template <class Tile, class F>
auto totals(const Tile& tile, F terms) {
  // Summed in runs, so that float32 does not drift over many cells.
  constexpr Index kRun = 256;
  decltype(terms(0)) sums{};
  constexpr std::size_t kTerms = std::tuple_size_v<decltype(sums)>;
  for (Index first = 0; first < tile.vectors(); first += kRun) {
    decltype(sums) run{};
    Index end = std::min(first + kRun, tile.vectors());
    for (Index i = first; i < end; ++i) add(run, terms(i));
    add(sums, run);
  }
#pragma GCC unroll 8
  for (std::size_t k = 0; k < kTerms; ++k) sums[k] = tile.sum(sums[k]);
  return sums;
}

template <class Tile, class F>
auto total(const Tile& tile, F term) {
  return totals(tile, [&](Index i) { return several(term(i)); })[0];
}

// The largest and the least of the terms for each vector. They must not be negative or NaN.
template <class Tile, class F>
auto largest(const Tile& tile, F term) {
  typename Tile::V top{};
  for (Index i = 0; i < tile.vectors(); ++i) top = larger(top, term(i));
  return tile.max(top);
}

template <class Tile, class F>
auto least(const Tile& tile, F term) {
  auto bottom = splat<typename Tile::V>(kInfinity<typename Tile::T>);
  for (Index i = 0; i < tile.vectors(); ++i) bottom = smaller(bottom, term(i));
  return -tile.max(-bottom);
}

// Runs a kernel on every tile of a batch. Each task constructs the kernel once, from the call and
// the number of vectors in a tile, so that its scratch space serves many tiles. A kernel states its
// `kCost` for a cell, and `kMostAcross`, the cache lines' worth of cells below which `Across` is
// faster.
template <class Tile, class Kernel>
class TileJob : public Job {
 public:
  explicit TileJob(const Call& call)
      : call_(call),
        tiles_((call.problems + Tile::kProblems - 1) / Tile::kProblems),
        tasks_(std::min(call.tasks_for(call.problems * cells() * Kernel::kCost), tiles_)) {}

  Index tasks() const override { return std::max<Index>(tasks_, 1); }

  __attribute__((flatten)) void run(Index task) override {
    Kernel kernel(call_, Tile(cells(), 0, 1).vectors());
    Index end = tiles_ * (task + 1) / tasks();
    for (Index tile = tiles_ * task / tasks(); tile < end; ++tile) {
      kernel(Tile(cells(), tile * Tile::kProblems, call_.problems));
    }
  }

 private:
  Index cells() const { return call_.inputs[0].size; }

  Call call_;
  Index tiles_, tasks_;
};

}  // namespace pcs
