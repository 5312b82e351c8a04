"""What a fit says of the factors whose levels its cells share."""

import itertools

import numpy as np

from pcs_jax._tables.labels.positions import unit_of
from pcs_jax._tables.model.findings import Findings
from pcs_jax._tables.read.levels import Levels
from pcs_jax._tables.results.terms import Effect

# If more of the intervals than this reach the end of the range, a link would serve better.
_SHARE_CUT = 0.1


def factor_variances(found: Findings) -> dict[str, np.ndarray]:
    """For each factor, its effects' variance in each problem [P]."""
    names = found.levels.factors if found.levels else ()
    return {name: found.problems.factor_variances[:, k].copy() for k, name in enumerate(names)}


def remarks(found: Findings) -> list[str]:
    """The model as it was fitted, and its variances."""
    results, levels = found.problems, found.levels
    factors, solved = results.factor_variances, np.isfinite(results.tau2)
    names = list(factor_variances(found)) or [f"factor {k + 1}" for k in range(factors.shape[1])]
    variances = np.median(np.column_stack([factors, results.tau2])[solved], 0)
    listed = ", ".join(map(_variance, [*names, "cell"], variances))
    link = {None: "", "share": " on the logit scale", "count": " on the log scale"}
    scope = link[found.method.outcome] + (", as medians over the by groups" * (len(factors) > 1))
    lines = [f"The variances of the effects{scope}: {listed}."]
    if levels is not None:
        lines = [*_model(found, levels), *lines]
    if levels is not None and levels.ordered:
        titles = [f"along {name}" for name in levels.ordered] + ["of each series"]
        paths = ", ".join(map(_variance, titles, np.median(results.path_variances[solved], 0)))
        lengths = ", ".join(
            f"{name} {length:.3g}{unit_of(levels.labels[name], (levels.orders or {})[name])}"
            for name, length in zip(
                levels.ordered, np.median(results.lengths[solved], 0), strict=True
            )
        )
        any_path = results.path_variances[solved].any()
        lines.append(
            f"Those of the paths: {paths}." + f" Length scale: {lengths}." * bool(any_path)
        )
    return lines + _advice_on_links(found)


def unseen_terms(found: Findings) -> list[Effect]:
    """What each factor adds to a cell that was never seen."""
    if (levels := found.levels) is None:
        return []
    effects = np.where(np.isnan(found.cells.unseen), 0, found.cells.effects.T)
    pairs = zip(levels.factors.values(), effects, strict=True)
    return [Effect(levels.columns(names), effect) for names, effect in pairs]


def _variance(name: str, variance: float) -> str:
    return f"{name} {variance:.4g} (sd {variance**0.5:.3g})"


def _model(found: Findings, levels: Levels) -> list[str]:
    """The formula in lme4's notation, and a word on crossed labels that may be meant as nested."""
    problems, factors = found.layout.problems, levels.factors
    unordered = [name for name in factors if name not in levels.ordered]
    terms = [*map(str, found.target.values if found.target else ())]
    terms += [f"(1 | {name})" for name in factors] + ["(1 | cell)"]
    terms += [f"path({name})" for name in levels.ordered]

    def count(*names: str) -> int:
        return len(levels.level_of([x for name in names for x in factors[name]], problems)[1])

    if levels.ordered and unordered and count(*unordered) < len(found.mean):
        terms.append(
            f"path({', '.join(map(str, levels.ordered))} | {', '.join(map(str, unordered))})"
        )
    elif len(levels.ordered) > 1 and not unordered:
        terms.append(f"path({', '.join(map(str, levels.ordered))})")
    response = {None: "{}", "share": "logit({})", "count": "log({})"}[found.method.outcome]
    lines = [f"The model is {response.format(found.outcome)} ~ {' + '.join(terms)}."]
    plain = [name for name in unordered if len(factors[name]) == 1]
    for outer, inner in itertools.combinations(plain, 2):
        if count(outer, inner) > max(count(outer), count(inner)):
            return [
                *lines,
                f"{outer} and {inner} are crossed: a label of {inner} means the same in every "
                f"{outer}. If it does not, nest them with the levels {outer} and {outer}:{inner}.",
            ]
    return lines


def _advice_on_links(found: Findings) -> list[str]:
    cells, (low, high) = found.cells, map(found.layout.problems.expand, found.limits)
    cut = (cells.lower <= low) | (cells.upper >= high)
    at_end = (cells.estimate <= low) | (cells.estimate >= high)
    if found.method.outcome or not found.scored.any():
        return []
    if not (at_end.any() or cut.mean() > _SHARE_CUT):
        return []
    better = "multilevel_binomial" if (high == 1).all() else "multilevel_poisson"
    return [
        f"Events are rare, and estimates or intervals were cut to stay in range; use {better}, "
        "whose effects multiply and which needs no cutting."
    ]
