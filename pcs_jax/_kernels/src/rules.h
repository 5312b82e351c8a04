// The methods that remove one share of every deviation from the target's fit.
#pragma once

#include "problem.h"

namespace pcs {

enum Method { kPcs, kJamesStein };

template <class V>
struct Rule {
  V removed;
  V by_wald;       // ∂removed/∂Q
  V by_parameter;  // ∂removed/∂c
  V divergence;    // Σ ∂(ȳ_k − μ̂_k)/∂ȳ_k
  V kept, paired;  // the weights are kept·I + (1 − kept)·a_j/G + paired·a_j d_k d_j
};

// _methods/pcs.py: the share is c/(c + Q).
template <class V>
Rule<V> pcs(V wald, V dof, V strength) {
  V scale = strength + wald == 0 ? splat<V>(1) : strength + wald;
  Rule<V> rule{};
  rule.removed = strength / scale;
  rule.paired = 1 / scale;
  rule.by_wald = -rule.removed * rule.paired;
  rule.by_parameter = (1 - rule.removed) * rule.paired;
  rule.divergence = rule.removed * (dof - 2 * (1 - rule.removed));
  return rule;
}

// _methods/james_stein.py: the share is min(1, (r − 2)/Q).
template <class V>
Rule<V> james_stein(V wald, V dof) {
  V excess = larger(dof - 2, V{});
  Mask<V> partial = wald > excess;
  Rule<V> rule{};
  rule.removed = partial ? excess / wald : one_where<V>(excess > 0);
  rule.kept = 1 - rule.removed;
  rule.by_wald = only(partial, -rule.removed / wald);
  rule.divergence = rule.removed * (dof - 2 * one_where<V>(partial));
  return rule;
}

// The rule of the call's method. A parameter out of its range sets the status.
template <class Tile, class V>
Rule<V> choose_rule(const Tile& tile, const Call& call, V wald, V dof, V& status) {
  if (call.variant == kJamesStein) return james_stein(wald, dof);
  V strength = tile.template read_scalar<Element<V>>(call.inputs[kAfterCells]);
  status = with_failure(status, ~((strength >= 0) & is_finite(strength)), kInvalidParameter);
  return pcs(wald, dof, strength);
}

}  // namespace pcs
