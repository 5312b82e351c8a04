// From rows to the moments of their cells, as by _cells/rows.py.
#pragma once

#include <vector>

#include "moments.h"

namespace pcs {

// A run of one panel's rows.
template <class T>
struct Rows {
  const T* y;
  const std::int32_t* group;
  const T* weight;  // or null
  Index size, cells;

  Rows part(Index first, Index end) const {
    return {y + first, group + first, weight ? weight + first : nullptr, end - first, cells};
  }

  bool kept(Index i) const {
    return group[i] >= 0 && group[i] < cells && std::isfinite(y[i]) &&
           (!weight || (weight[i] > 0 && weight[i] < kInfinity<T>));
  }

  int status() const {
    int worst = 0;
    for (Index i = 0; i < size; ++i) {
      bool present = group[i] >= 0 && !std::isnan(y[i]);
      int fault = 0;
      if (group[i] >= cells) {
        fault = kGroupOutOfRange;
      } else if (present && weight && !(weight[i] >= 0 && weight[i] < kInfinity<T>)) {
        fault = kInvalidWeight;
      } else if (present && (!weight || weight[i] > 0) && std::isinf(y[i])) {
        fault = kInfiniteOutcome;
      }
      worst = std::max(worst, fault);
    }
    return worst;
  }

  // Asks for what lies one run further on, so that memory works while the arithmetic does.
  // The address is made as an integer, since it may lie beyond the array.
  void prefetch(Index i) const {
    __builtin_prefetch(reinterpret_cast<void*>(std::uintptr_t(y) + (size + i) * sizeof(T)));
    __builtin_prefetch(reinterpret_cast<void*>(std::uintptr_t(group) + (size + i) * sizeof *group));
  }
};

// Each way below adds the rows to `moments`, which start empty, and gives their status.

// Few cells: masked accumulators for each, over a run that stays in the cache.
template <class T>
class ByMasks {
  using V = Vector<T>;
  static constexpr Index kRun = 1024;
  // Squares about the first row may be this many times the spread. Beyond that they would lose too
  // many digits, and two more passes take them about each cell's own mean.
  static constexpr double kMostCancelled = sizeof(T) == 4 ? 16 : 256;

  struct Sums {
    double count, linear, square;

    double spread() const { return count > 0 ? square - linear * linear / count : 0; }
  };

 public:
  using Result = Moments;

  static bool suits(Index rows, Index cells) {
    return cells <= std::min(2 * kLanes<T>, 8) && rows >= 2 * kLanes<T>;
  }

  explicit ByMasks(Index) {}

  int operator()(const Rows<T>& rows, Moments* moments) {
    int status = 0;
    for (Index first = 0, end; first < rows.size; first = end) {
      // The last run may be longer, so that none is shorter than a vector.
      end = rows.size - first < kRun + kLanes<T> ? rows.size : first + kRun;
      Rows<T> run = rows.part(first, end);
      bool clean = rows.cells <= 3   ? add<3>(run, moments)
                   : rows.cells == 4 ? add<4>(run, moments)
                   : rows.cells <= 6 ? add<6>(run, moments)
                                     : add<8>(run, moments);
      if (!clean) status = std::max(status, run.status());
    }
    return status;
  }

 private:
  // True if no row can be at fault.
  template <int kCells>
  __attribute__((noinline, flatten)) static bool add(const Rows<T>& run, Moments* moments) {
    Index first = 0;
    while (first < run.size - 1 && !run.kept(first)) ++first;
    T start = run.kept(first) ? run.y[first] : 0, origin[kCells];
    Sums sums[kCells];
    bool clean = pass<kCells>(run, sums, [&](int) { return start; }), cancels = false;
    for (int k = 0; k < kCells; ++k) {
      origin[k] = start;
      cancels |= !(sums[k].square <= kMostCancelled * sums[k].spread());
    }
    if (cancels) {
      // Plain sums give means that a far origin cannot blur.
      pass<kCells>(run, sums, [](int) { return T(0); });
      for (int k = 0; k < kCells; ++k) origin[k] = sums[k].linear / std::max(sums[k].count, 1.0);
      pass<kCells>(run, sums, [&](int k) { return origin[k]; });
    }
    for (int k = 0; k < run.cells; ++k) {
      const Sums& cell = sums[k];
      double mean = origin[k] + cell.linear / std::max(cell.count, 1.0);
      moments[k].merge({cell.count, mean, above_noise<T>(cell.spread(), cell.square, cell.count)});
    }
    return clean;
  }

  template <int kCells, class Origin>
  static bool pass(const Rows<T>& run, Sums* sums, Origin origin) {
    V count[kCells]{}, linear[kCells]{}, square[kCells]{}, highest{}, largest{};
    auto add_vector = [&](Index first, V limit) {
      auto ids = load<Vector<std::int32_t, kLanes<T>>>(run.group + first);
      V y = load<V>(run.y + first), cell = __builtin_convertvector(ids, V);
      highest = larger(cell, highest);
      largest = larger(magnitude(y), largest);
      cell = magnitude(y) < limit ? cell : splat<V>(-1);
      unrolled<kCells>([&](int k) {
        Mask<V> member = cell == T(k);
        V gap = y - origin(k);
        add_where(member, count[k], splat<V>(1));
        add_where(member, linear[k], gap);
        add_square_where(member, square[k], gap);
      });
    };
    // The rows that fill no whole vector come first, with the rest of their vector shut out.
    const V no_limit = splat<V>(kInfinity<T>);
    Index odd = run.size % kLanes<T>;
    if (odd) add_vector(0, only(lane_numbers<V>() < T(odd), no_limit));
    for (Index first = odd; first < run.size; first += kLanes<T>) {
      run.prefetch(first);
      add_vector(first, no_limit);
    }
    unrolled<kCells>([&](int k) {
      sums[k] = {sum_of_lanes(count[k]), sum_of_lanes(linear[k]), sum_of_lanes(square[k])};
    });
    return !any((highest >= T(run.cells)) | (largest == kInfinity<T>));
  }
};

// Many cells: one scattering pass in float64, about each cell's first row. That row is part of the
// spread, so little can cancel, and equal rows give exactly zero.
template <class T>
class ByScatter {
  using Pair = Vector<double, 2>;
  static constexpr Index kRun = 256;

  struct alignas(32) Sums {
    double origin;
    Index count;
    Pair powers;  // Σd and Σd²
  };

 public:
  using Result = Moments;

  // Rows that are left out go to a spare last cell.
  explicit ByScatter(Index cells) : sums_(cells + 1) {}

  int operator()(const Rows<T>& rows, Moments* moments) {
    std::fill(sums_.begin(), sums_.end(), Sums{});
    int status = 0;
    for (Index first = 0; first < rows.size; first += kRun) {
      Rows<T> run = rows.part(first, std::min(first + kRun, rows.size));
      if (!screen(run)) status = std::max(status, run.status());
      add(run);
    }
    for (Index cell = 0; cell < rows.cells; ++cell) {
      const Sums& sums = sums_[cell];
      if (sums.count == 0) continue;
      double offset = sums.powers[0] / sums.count;
      double spread = std::max(sums.powers[1] - offset * sums.powers[0], 0.0);
      moments[cell] = {double(sums.count), sums.origin + offset, spread};
    }
    return status;
  }

 private:
  // Without a branch, so that it vectorises. True if no row can be at fault.
  bool screen(const Rows<T>& run) {
    const auto cells = std::int32_t(run.cells);
    std::int32_t suspect = 0;
    for (Index i = 0; i < run.size; ++i) {
      std::int32_t cell = run.group[i];
      T size = std::abs(run.y[i]);
      suspect |= (cell >= cells) | (size == kInfinity<T>);
      cell_[i] =
          ((std::uint32_t(cell) < std::uint32_t(cells)) & (size < kInfinity<T>)) ? cell : cells;
      y_[i] = run.y[i];
    }
    return !suspect;
  }

  void add(const Rows<T>& run) {
    constexpr Index kLine = 8;
    Sums* all = sums_.data();
    auto add_row = [&](Index i) {
      Sums& sums = all[cell_[i]];
      if (__builtin_expect(sums.count++ == 0, 0)) sums.origin = y_[i];
      double gap = y_[i] - sums.origin;
      sums.powers += Pair{gap, gap * gap};
    };
    Index i = 0;
    for (; i + kLine <= run.size; i += kLine) {
      run.prefetch(i);
#pragma GCC unroll 8
      for (Index k = 0; k < kLine; ++k) add_row(i + k);
    }
    for (; i < run.size; ++i) add_row(i);
  }

  std::vector<Sums> sums_;
  std::uint32_t cell_[kRun];
  double y_[kRun];
};

// Weighted rows: the first row may weigh nothing, so it takes the three passes of the JAX code.
template <class T>
class ByShares {
 public:
  using Result = WeightedMoments;

  explicit ByShares(Index cells) : offset_(cells) {}

  int operator()(const Rows<T>& rows, WeightedMoments* moments) {
    auto each_kept = [&](auto add) {
      for (Index i = 0; i < rows.size; ++i) {
        if (rows.kept(i)) add(moments[rows.group[i]], i);
      }
    };
    each_kept([&](WeightedMoments& cell, Index i) {
      cell.count += 1;
      cell.total += rows.weight[i];
    });
    each_kept([&](WeightedMoments& cell, Index i) {
      cell.mean += rows.weight[i] / cell.total * rows.y[i];
    });
    std::fill(offset_.begin(), offset_.end(), 0);
    each_kept([&](WeightedMoments& cell, Index i) {
      double share = rows.weight[i] / cell.total, scaled = share * (rows.y[i] - cell.mean);
      offset_[rows.group[i]] += scaled;
      cell.concentration += share * share;
      cell.tilt += share * scaled;
      cell.square += scaled * scaled;
    });
    double kept = 0;
    for (Index j = 0; j < rows.cells; ++j) {
      WeightedMoments& cell = moments[j];
      double offset = offset_[j], tilt = cell.tilt - offset * cell.concentration;
      double centred = cell.square - offset * (cell.tilt + tilt);
      cell.square = above_noise<double>(centred, cell.square, cell.count);
      cell.tilt = cell.square == 0 ? 0 : tilt;
      cell.mean += offset;
      kept += cell.count;
    }
    return kept == rows.size ? 0 : rows.status();
  }

 private:
  std::vector<double> offset_;
};

// From (y, group[, weight]) to the moments and a status. A few long panels are cut into parts,
// whose moments are merged at the end.
template <class T, class Way>
class RowJob : public Job {
  using Result = typename Way::Result;

 public:
  explicit RowJob(const Call& call) : call_(call) {
    Index wanted = call.tasks_for(call.problems * (rows() + cells()));
    Index affordable = std::max<Index>(rows() / std::max<Index>(8 * cells(), 1024), 1);
    parts_ = std::clamp<Index>(wanted / std::max<Index>(call.problems, 1), 1, affordable);
    tasks_ = std::clamp<Index>(call.problems * parts_, 1, wanted);
    if (parts_ > 1) {
      partial_.resize(call.problems * parts_ * cells());
      statuses_.resize(call.problems * parts_);
    }
  }

  Index tasks() const override { return tasks_; }

  __attribute__((flatten)) void run(Index task) override {
    Way way(cells());
    std::vector<Result> whole(parts_ > 1 ? 0 : cells());
    Index units = call_.problems * parts_, end = units * (task + 1) / tasks_;
    for (Index unit = units * task / tasks_; unit < end; ++unit) {
      if (parts_ > 1) {
        Index part = unit % parts_;
        auto run = panel(unit / parts_).part(rows() * part / parts_, rows() * (part + 1) / parts_);
        statuses_[unit] = way(run, &partial_[unit * cells()]);
      } else {
        std::fill(whole.begin(), whole.end(), Result{});
        store(unit, whole.data(), way(panel(unit), whole.data()));
      }
    }
  }

  void finish() override {
    for (Index first = 0; first < Index(statuses_.size()); first += parts_) {
      Result* merged = &partial_[first * cells()];
      for (Index part = 1; part < parts_; ++part) {
        for (Index j = 0; j < cells(); ++j) merged[j].merge(merged[part * cells() + j]);
      }
      auto statuses = statuses_.begin() + first;
      store(first / parts_, merged, *std::max_element(statuses, statuses + parts_));
    }
  }

 private:
  Index rows() const { return call_.inputs[0].size; }
  Index cells() const { return call_.outputs[0].size; }

  Rows<T> panel(Index index) const {
    const Array* in = call_.inputs;
    const T* weight = call_.input_count > 2 ? in[2].of<T>(index) : nullptr;
    return {in[0].of<T>(index), in[1].of<std::int32_t>(index), weight, rows(), cells()};
  }

  void store(Index index, const Result* moments, int status) const {
    for (Index j = 0; j < cells(); ++j) {
      moments[j].template store<T>(call_.outputs, index, j);
      if (!status && !std::isfinite(call_.outputs[2].of<T>(index)[j])) status = kNotFinite;
    }
    *call_.outputs[Result::kFields].template of<std::int8_t>(index) = status;
  }

  Call call_;
  Index parts_, tasks_;
  std::vector<Result> partial_;
  std::vector<int> statuses_;
};

}  // namespace pcs
