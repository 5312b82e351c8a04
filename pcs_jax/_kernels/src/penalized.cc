// The kernels of the paper's other estimators.
#include "kernel.h"
#include "mallows.h"
#include "registry.h"

namespace pcs {
namespace {

template <template <class> class Method>
struct Of {
  template <class Tile>
  using Body = Tuned<Tile, Method<Tile>>;
};

const Declared kDeclared[] = {
    {"grr.estimates", CELLS "-> f[J] b[]", tiled<GeneralizedRidge>},
    {"ridge.estimates", CELLS "-> f[J] b[]", tiled<Of<Ridge>::Body>, kEstimates},
    {"ridge.search", POSED "-> f[] b[]", tiled<Of<Ridge>::Body>, kSearch},
    {"kernel.estimates", CELLS "-> f[J] b[]", across<Of<SmoothingKernel>::Body>, kEstimates},
    {"kernel.search", POSED "-> f[J] b[]", across<Of<SmoothingKernel>::Body>, kSearch},
    {"mallows.estimates", CELLS "-> f[J<10] b[]", across<Of<Mallows>::Body>, kEstimates},
    {"mallows.search", POSED "-> f[J<10] b[]", across<Of<Mallows>::Body>, kSearch},
};

}  // namespace
}  // namespace pcs
