// The kernels of PCS, James–Stein and OLS.
#include "shrinkers.h"

#include "intervals.h"
#include "registry.h"
#include "target.h"

namespace pcs {
namespace {

const Declared kDeclared[] = {
    {"pcs.estimates", CELLS "f[] -> f[J] b[]", tiled<Estimates>, kPcs},
    {"pcs.target", CELLS "f[] f[J,P<9] -> f[J] b[]", tiled<TargetEstimates>, kPcs},
    {"pcs.weights", CELLS "f[] -> f[J,J]", tiled<Weights>, kPcs},
    {"pcs.risk", CELLS "f[] -> f[]", tiled<Risk>, kPcs},
    {"pcs.gradient", CELLS "f[] f[J] -> f[J]? f[J]? f[J]? f[]?", tiled<Gradient>, kPcs},
    {"james_stein.estimates", CELLS "-> f[J] b[]", tiled<Estimates>, kJamesStein},
    {"james_stein.target", CELLS "f[J,P<9] -> f[J] b[]", tiled<TargetEstimates>, kJamesStein},
    {"james_stein.weights", CELLS "-> f[J,J]", tiled<Weights>, kJamesStein},
    {"james_stein.risk", CELLS "-> f[]", tiled<Risk>, kJamesStein},
    {"james_stein.gradient", CELLS "f[J] -> f[J]? f[J]? f[J]?", tiled<Gradient>, kJamesStein},
    {"ols.intervals", CELLS "f[25] -> f[J] f[J] b[]", tiled<Intervals>},
    {"ols.intervals", CELLS_WITH_DOF "f[25] -> f[J] f[J] b[]", dof_last<tiled<Intervals>>},
};

}  // namespace
}  // namespace pcs
