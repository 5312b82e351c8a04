// Two ways to lay problems over vectors, so that each formula is written once for both.
// A tile holds its cells as vectors 0 to `vectors() - 1`. A vector that stands for whole problems,
// such as a sum over cells, has each problem's value in all of that problem's lanes.
#pragma once

#include <array>
#include <vector>

#include "simd.h"

namespace pcs {

// A problem in each lane, and vector i is cell i. For few cells.
template <class Real>
class Across {
 public:
  using T = Real;
  using V = Vector<T>;
  static constexpr Index kProblems = kLanes<T>;

  Across(Index cells, Index first, Index end)
      : cells_(cells), first_(first), used_(std::min(kProblems, end - first)) {}

  Index cells() const { return cells_; }
  Index vectors() const { return cells_; }
  Mask<V> holds_cells(Index) const { return V{} == V{}; }
  Mask<V> is_cell(Index i, Index cell) const { return splat<Mask<V>>(-int(i == cell)); }
  V sum(V value) const { return value; }
  V max(V value) const { return value; }
  Mask<V> in_any_cell(Mask<V> mask) const { return mask; }

  // Cell `cell` of the vectors that `of_vector` gives, for whole problems.
  template <class F>
  V pick(Index cell, F of_vector) const {
    return of_vector(cell);
  }

  // Vector i of one column of an array [J, width].
  V load(const Array& array, Index i, Index column = 0, Index width = 1) const {
    return gather<T>(array, i * width + column);
  }

  template <class U>
  V load_scalar(const Array& array) const {
    return gather<U>(array, 0);
  }

  // Vector i of one row of an array [rows, J].
  void store(const Array& array, Index i, V value, Index row = 0) const {
    scatter<T>(array, row * cells_ + i, value);
  }

  template <class U>
  void store_scalar(const Array& array, V value) const {
    scatter<U>(array, 0, value);
  }

 private:
  template <class U>
  V gather(const Array& array, Index offset) const {
    const U* source = array.of<U>(first_) + offset;
    Index stride = array.stride;
    if (stride == 0) return splat<V>(*source);
    if (used_ < kProblems) return gather_some(source, stride);
    return from_lanes<V>([&](int lane) { return source[lane * stride]; });
  }

  // Spare lanes repeat the first problem.
  template <class U>
  __attribute__((noinline)) V gather_some(const U* source, Index stride) const {
    V value = splat<V>(*source);
    for (Index lane = 1; lane < used_; ++lane) value[lane] = source[lane * stride];
    return value;
  }

  template <class U>
  void scatter(const Array& array, Index offset, V value) const {
    U* target = array.of<U>(first_) + offset;
    Index stride = array.stride;
    if (used_ < kProblems) {
      for (Index lane = 0; lane < used_; ++lane) target[lane * stride] = U(value[lane]);
      return;
    }
#pragma GCC unroll 16
    for (int lane = 0; lane < kProblems; ++lane) target[lane * stride] = U(value[lane]);
  }

  Index cells_, first_, used_;
};

// One problem, with a cell in each lane. It needs a vector's worth of cells. Vector 0 holds the
// remainder and overlaps vector 1, so vectors must be stored in order.
template <class Real>
class Along {
 public:
  using T = Real;
  using V = Vector<T>;
  static constexpr Index kProblems = 1;

  Along(Index cells, Index first, Index)
      : cells_(cells), problem_(first), spare_((kLanes<T> - cells % kLanes<T>) % kLanes<T>) {}

  Index cells() const { return cells_; }
  Index vectors() const { return (cells_ + spare_) / kLanes<T>; }
  Mask<V> holds_cells(Index i) const { return lane_numbers<V>() < T(kLanes<T> - (i ? 0 : spare_)); }
  Mask<V> is_cell(Index i, Index cell) const { return lane_numbers<V>() == T(cell - start(i)); }
  V sum(V value) const { return splat<V>(sum_of_lanes(value)); }
  V max(V value) const { return splat<V>(fold(value, [](auto a, auto b) { return larger(a, b); })); }
  Mask<V> in_any_cell(Mask<V> mask) const { return splat<Mask<V>>(-int(any(mask))); }

  template <class F>
  V pick(Index cell, F of_vector) const {
    Index i = (cell + spare_) / kLanes<T>;
    return splat<V>(of_vector(i)[cell - start(i)]);
  }

  V load(const Array& array, Index i, Index column = 0, Index width = 1) const {
    const T* source = array.of<T>(problem_) + start(i) * width + column;
    if (width == 1) return pcs::load<V>(source);
    return from_lanes<V>([&](int lane) { return source[lane * width]; });
  }

  template <class U>
  V load_scalar(const Array& array) const {
    return splat<V>(*array.of<U>(problem_));
  }

  void store(const Array& array, Index i, V value, Index row = 0) const {
    std::memcpy(array.of<T>(problem_) + row * cells_ + start(i), &value, sizeof value);
  }

  template <class U>
  void store_scalar(const Array& array, V value) const {
    *array.of<U>(problem_) = U(value[0]);
  }

 private:
  Index start(Index i) const { return i ? i * kLanes<T> - spare_ : 0; }

  Index cells_, problem_, spare_;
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

// Runs a kernel on every tile of a batch. Each task constructs the kernel once, from the call and
// the number of vectors in a tile, so that its scratch space serves many tiles.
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
