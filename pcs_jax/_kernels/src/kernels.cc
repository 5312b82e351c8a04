// The kernels by name. This file is compiled once for each vector width, into a library of its own.
#include <string_view>

#include "intervals.h"
#include "reml.h"
#include "row_gradient.h"
#include "rows.h"
#include "shrinkers.h"
#include "target.h"

namespace pcs {
namespace {

// Laying problems across lanes costs a transposition, and saves every sum over lanes. That pays
// for few cells, if there are problems enough to fill the lanes.
template <class T, template <class> class Kernel>
Job* tiled(const Call& call) {
  using Wide = Kernel<Across<T>>;
  Index cells = call.inputs[0].size, lines = cells * sizeof(T) / kCacheLine;
  bool fills_lanes = call.problems >= kLanes<T>;
  if (cells < kLanes<T> || (fills_lanes && lines < Wide::kMostAcross)) {
    return new TileJob<Across<T>, Wide>(call);
  }
  return new TileJob<Along<T>, Kernel<Along<T>>>(call);
}

template <class T>
Job* shrinker(Method method, std::string_view result, Call call) {
  call.method = method;
  if (result == "estimates") return tiled<T, Estimates>(call);
  if (result == "target") return tiled<T, TargetEstimates>(call);
  if (result == "weights") return tiled<T, Weights>(call);
  if (result == "risk") return tiled<T, Risk>(call);
  if (result == "gradient") return tiled<T, Gradient>(call);
  return nullptr;
}

template <class T, template <class, class> class RowsJob>
Job* unweighted(const Call& call, Index cells) {
  if (ByMasks<T>::suits(call.inputs[0].size, cells)) return new RowsJob<T, ByMasks<T>>(call);
  return new RowsJob<T, ByScatter<T>>(call);
}

template <class T>
Job* make_job(std::string_view name, const Call& call) {
  std::string_view method = name.substr(0, name.find('.')),
                   result = name.substr(name.find('.') + 1);
  if (name == "rows.moments") return unweighted<T, RowJob>(call, call.outputs[0].size);
  if (name == "rows.gradient") return unweighted<T, RowGradientJob>(call, call.inputs[2].size);
  if (name == "rows.weighted") return new RowJob<T, ByShares<T>>(call);
  if (name == "ols.intervals") return tiled<T, Intervals>(call);
  if (name == "eb.estimates") return tiled<T, EmpiricalBayes>(call);
  if (name == "eb.search") return tiled<T, RemlSearch>(call);
  if (method == "pcs") return shrinker<T>(kPcs, result, call);
  if (method == "james_stein") return shrinker<T>(kJamesStein, result, call);
  return nullptr;
}

}  // namespace
}  // namespace pcs

PCS_EXPORT pcs::Job* pcs_make_job(const char* name, const pcs::Call& call) {
  return call.is_double ? pcs::make_job<double>(name, call) : pcs::make_job<float>(name, call);
}
