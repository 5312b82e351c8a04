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

// Few cells: a masked accumulator for each, in two passes over a run that stays in the cache.
template <class T>
class ByMasks {
  using V = Vector<T>;
  static constexpr Index kRun = 1024;
  static constexpr int kAtOnce = 4;

 public:
  using Result = Moments;

  static bool suits(Index rows, Index cells) {
    return cells <= std::min(kLanes<T>, 8) && rows >= 2 * kLanes<T>;
  }

  explicit ByMasks(Index) {}

  int operator()(const Rows<T>& rows, Moments* moments) {
    int status = 0;
    // Runs of equal length, so that none is shorter than a vector.
    Index runs = (rows.size + kRun - 1) / kRun;
    for (Index k = 0, first = 0; k < runs; ++k) {
      Index end = first + rows.size / runs + (k < rows.size % runs);
      Rows<T> run = rows.part(first, end);
      if (!screen(run)) status = std::max(status, run.status());
      for (Index cell = 0; cell < rows.cells; cell += kAtOnce) add(run, cell, moments);
      first = end;
    }
    return status;
  }

 private:
  // The last vector overlaps the one before.
  static Index start(const Rows<T>& run, Index i) {
    return std::min(i * kLanes<T>, run.size - kLanes<T>);
  }

  // Notes each row's cell, or −1 to leave it out. True if no row can be at fault.
  bool screen(const Rows<T>& run) {
    vectors_ = (run.size + kLanes<T> - 1) / kLanes<T>;
    const V nowhere = splat<V>(-1);
    V highest{}, largest{};
    for (Index i = 0; i < vectors_; ++i) {
      auto ids = load<Vector<std::int32_t, kLanes<T>>>(run.group + start(run, i));
      V cell = __builtin_convertvector(ids, V), size = magnitude(load<V>(run.y + start(run, i)));
      highest = larger(cell, highest);
      largest = larger(size, largest);
      cell_[i] = size < kInfinity<T> ? cell : nowhere;
    }
    V& last = cell_[vectors_ - 1];
    last = lane_numbers<V>() < T(vectors_ * kLanes<T> - run.size) ? nowhere : last;
    return !any((highest >= T(run.cells)) | (largest == kInfinity<T>));
  }

  void add(const Rows<T>& run, Index first, Moments* moments) const {
    V id[kAtOnce], count[kAtOnce]{}, sum[kAtOnce]{};
    each([&](int k) { id[k] = splat<V>(first + k); });
    for (Index i = 0; i < vectors_; ++i) {
      V y = load<V>(run.y + start(run, i));
      each([&](int k) {
        count[k] = cell_[i] == id[k] ? count[k] + 1 : count[k];
        sum[k] = cell_[i] == id[k] ? sum[k] + y : sum[k];
      });
    }
    T rows[kAtOnce], inverse[kAtOnce];
    V rough[kAtOnce], linear[kAtOnce]{}, square[kAtOnce]{};
    each([&](int k) {
      rows[k] = sum_of_lanes(count[k]);
      inverse[k] = 1 / std::max(rows[k], T(1));
      rough[k] = splat<V>(sum_of_lanes(sum[k]) * inverse[k]);
    });
    for (Index i = 0; i < vectors_; ++i) {
      run.prefetch(i * kLanes<T>);
      V y = load<V>(run.y + start(run, i));
      each([&](int k) {
        V residual = only(cell_[i] == id[k], y - rough[k]);
        linear[k] += residual;
        square[k] += residual * residual;
      });
    }
    each([&](int k) {
      if (first + k >= run.cells) return;
      double off = sum_of_lanes(linear[k]), uncentred = sum_of_lanes(square[k]);
      double offset = off * inverse[k];
      double spread = above_noise<T>(uncentred - offset * off, uncentred, rows[k]);
      moments[first + k].merge({rows[k], rough[k][0] + offset, spread});
    });
  }

  template <class F>
  static void each(F of_cell) {
#pragma GCC unroll 4
    for (int k = 0; k < kAtOnce; ++k) of_cell(k);
  }

  V cell_[kRun / kLanes<T>];
  Index vectors_;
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
      cell_[i] = ((std::uint32_t(cell) < std::uint32_t(cells)) & (size < kInfinity<T>)) ? cell : cells;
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
    for (Index j = 0; j < cells(); ++j) moments[j].template store<T>(call_.outputs, index, j);
    *call_.outputs[Result::kFields].template of<std::int8_t>(index) = status;
  }

  Call call_;
  Index parts_, tasks_;
  std::vector<Result> partial_;
  std::vector<int> statuses_;
};

}  // namespace pcs
