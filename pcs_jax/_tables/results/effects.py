"""The table of a fit's random effects."""

from typing import Any

import numpy as np

from pcs_jax._protocol.method import method_name
from pcs_jax._tables.labels.frames import build_frame, take_rows, text_column
from pcs_jax._tables.model.effects import effect_errors
from pcs_jax._tables.model.findings import Findings


def effects_table(found: Findings) -> Any:
    """A row for each level of each factor in each ``by`` group."""
    from scipy.special import stdtrit

    layout, problems, levels = found.layout, found.layout.problems, found.levels
    if levels is None or found.cells.effects is None:
        raise ValueError(
            f"this fit by {method_name(found.method)} has no factors from the table's columns, and "
            "so no effects; fit with method='multilevel'"
        )
    examples = [levels.level_of(names, problems)[1] for names in levels.factors.values()]
    texts = [
        ":".join(str(levels.labels[name][levels.places[name][cell]]) for name in names)
        for names, cells in zip(levels.factors.values(), examples, strict=True)
        for cell in cells
    ]
    factor = np.repeat(np.arange(len(examples)), list(map(len, examples)))
    order = np.argsort(problems.index[np.concatenate(examples)], kind="stable")
    cell, factor = np.concatenate(examples)[order], factor[order]

    estimate = found.cells.effects[cell, factor]
    variance, centre, wider = (x[cell, factor] + 0 * estimate for x in effect_errors(found))
    dof = np.maximum(found.problem_dof, 1)[problems.index[cell]]
    margin = stdtrit(dof, 0.5 + found.level / 2) * np.sqrt(wider)
    backend = layout.keys.implementation
    columns = {
        "factor": text_column(list(map(str, levels.factors)), factor, backend),
        "level": text_column(texts, order, backend),
        "estimate": estimate,
        "se": np.sqrt(variance),
        "lower": np.minimum(centre - margin, estimate),
        "upper": np.maximum(centre + margin, estimate),
    }
    keys = take_rows(layout.keys, layout.by, cell) if layout.by else None
    return build_frame(keys, columns, backend)
