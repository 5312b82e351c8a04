// The kernels of empirical Bayes and SURE.
#include "fay_herriot.h"

#include "given_tau2.h"
#include "registry.h"

namespace pcs {
namespace {

template <template <class, class> class Criterion, template <class> class Fit>
constexpr auto kJob = tiled<Family<Criterion, Fit>::template Body>;

const Declared kDeclared[] = {
    {"eb.estimates", CELLS "-> f[J] b[] f[]", kJob<Reml, CommonMean>, kEstimates},
    {"eb.estimates", CELLS "f[] -> f[J] b[] f[]", tiled<GivenTau2>, kEstimates},
    {"eb.gradient", CELLS "f[J] f[] -> f[J]? f[J]? f[J]?", kJob<Reml, CommonMean>, kGradient},
    {"eb.gradient", CELLS "f[] f[J] f[] -> f[J]? f[J]? f[J]? f[]?", tiled<GivenTau2>, kGradient},
    {"eb.intervals", CELLS "f[5443] -> f[J] f[J] b[]", kJob<Reml, CommonMean>, kIntervals},
    {"eb.intervals", CELLS_WITH_DOF "f[5443] -> f[J] f[J] b[]", dof_last<kJob<Reml, CommonMean>>,
     kIntervals},
    {"eb.search", POSED "-> f[] b[]", kJob<Reml, CommonMean>, kSearch},
    {"eb.search", POSED "f[J,P] f[P] -> f[] b[]", kJob<Reml, Target>, kSearch},
    {"eb_trend.estimates", CELLS "-> f[J] b[] f[]", kJob<Reml, Trend>, kEstimates},
    {"sure.estimates", CELLS "-> f[J] b[] f[]", kJob<Sure, CommonMean>, kEstimates},
    {"sure.search", POSED "-> f[] b[]", kJob<Sure, CommonMean>, kSearch},
    {"sure.search", POSED "f[J,P] f[P] -> f[] b[]", kJob<Sure, Target>, kSearch},
};

}  // namespace
}  // namespace pcs
