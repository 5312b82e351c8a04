// The kernels on rows.
#include "registry.h"
#include "row_gradient.h"

namespace pcs {
namespace {

template <class T, template <class, class> class RowsJob>
Job* unweighted(const Call& call, Index cells) {
  if (ByMasks<T>::suits(call.inputs[0].size, cells)) return new RowsJob<T, ByMasks<T>>(call);
  return new RowsJob<T, ByScatter<T>>(call);
}

template <template <class, class> class RowsJob>
Job* unweighted(const Call& call, Index cells) {
  return call.is_double ? unweighted<double, RowsJob>(call, cells)
                        : unweighted<float, RowsJob>(call, cells);
}

Job* weighted(const Call& call) {
  if (call.is_double) return new RowJob<double, ByShares<double>>(call);
  return new RowJob<float, ByShares<float>>(call);
}

const Declared kDeclared[] = {
    {"rows.moments", "f[N] i[N] -> f[J<2147483647] f[J] f[J] b[]",
     [](const Call& call) { return unweighted<RowJob>(call, call.outputs[0].size); }},
    {"rows.gradient", "f[N] i[N] f[J<2147483647] f[J] f[J] -> f[N]",
     [](const Call& call) { return unweighted<RowGradientJob>(call, call.inputs[2].size); }},
    {"rows.weighted", "f[N] i[N] f[N] -> f[J] f[J] f[J] f[J] f[J] f[J] b[]", weighted},
};

}  // namespace
}  // namespace pcs
