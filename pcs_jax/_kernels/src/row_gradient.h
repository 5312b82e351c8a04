// From (y, group) and the cotangents of (count, mean, spread) to the cotangent of y.
#pragma once

#include "rows.h"

namespace pcs {

template <class T, class Way>
class RowGradientJob : public Job {
  // A row's cotangent is level + slope·(y − mean).
  struct Line {
    T level, slope, mean;
  };

 public:
  explicit RowGradientJob(const Call& call)
      : call_(call),
        tasks_(std::clamp<Index>(call.problems, 1, call.tasks_for(call.problems * rows()))) {}

  Index tasks() const override { return tasks_; }

  __attribute__((flatten)) void run(Index task) override {
    Way way(cells());
    std::vector<Moments> moments(cells());
    std::vector<Line> lines(cells());
    const Array* in = call_.inputs;
    Index end = call_.problems * (task + 1) / tasks_;
    for (Index panel = call_.problems * task / tasks_; panel < end; ++panel) {
      Rows<T> run{in[0].of<T>(panel), in[1].of<std::int32_t>(panel), nullptr, rows(), cells()};
      std::fill(moments.begin(), moments.end(), Moments{});
      way(run, moments.data());
      const T *of_mean = in[3].of<T>(panel), *of_spread = in[4].of<T>(panel);
      for (Index j = 0; j < cells(); ++j) {
        const Moments& cell = moments[j];
        T slope = cell.spread > 0 ? 2 * of_spread[j] : 0, mean = T(cell.mean);
        lines[j] = {T(of_mean[j] / std::max(cell.count, 1.0) + slope * (mean - cell.mean)), slope,
                    mean};
      }
      T* result = call_.outputs[0].of<T>(panel);
      for (Index i = 0; i < run.size; ++i) {
        const Line* line = run.kept(i) ? &lines[run.group[i]] : nullptr;
        result[i] = line ? line->level + line->slope * (run.y[i] - line->mean) : 0;
      }
    }
  }

 private:
  Index rows() const { return call_.inputs[0].size; }
  Index cells() const { return call_.inputs[2].size; }

  Call call_;
  Index tasks_;
};

}  // namespace pcs
