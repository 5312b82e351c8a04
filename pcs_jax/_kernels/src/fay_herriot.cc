#include "registry.h"
#include "reml.h"

namespace pcs {
namespace {

const Declared kDeclared[] = {
    {"eb.estimates", CELLS "-> f[J] b[] f[]", tiled<EmpiricalBayes>},
    {"eb.search", "f[J] f[J] f[J] f[] -> f[1] f[]", tiled<RemlSearch>},
    {"eb.search", "f[J] f[J] f[J] f[J,P] f[P] f[] -> f[1] f[]", tiled<RemlSearch>},
};

}  // namespace
}  // namespace pcs
