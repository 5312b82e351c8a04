"""A table's problems as a few padded batches, whose shapes other tables are likely to share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pcs_jax._engine.task import check_method
from pcs_jax._programs.sizes import SIZE_CLASSES
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.labels.layout import Problems

# Padding that costs less than compiling for one more shape.
_FREE_PADDING = 2**17
# Work that runs in less time than the compiler would take to optimise it.
_SMALL_WORK = 2**20
# The work of factorising a covariance matrix, for each of its entries.
_WORK_OF_AN_ENTRY = 16

# Gives a method the levels of a batch's ``cells`` and ``present``.
Binder = Callable[[Method, np.ndarray, np.ndarray], Method]


class Batch(NamedTuple):
    """Some problems, then copies of the last one. Each is filled up with empty cells."""

    members: np.ndarray  # the problems, without the copies
    cells: np.ndarray  # [B, J], each one's place in the table
    present: np.ndarray  # [B, J], false for padding
    method: Method
    columns: int  # of the target, once it is filled up with zeros
    small: bool

    def pad(self, per_cell: Any) -> Any:
        """A tree of arrays [C, ...] as arrays [B, J, ...], which are 0 in the padding."""

        def pad_one(x: np.ndarray) -> np.ndarray:
            present = self.present.reshape(self.present.shape + (1,) * (x.ndim - 1))
            return np.where(present, x[self.cells], False)

        return jax.tree.map(pad_one, per_cell)

    def pad_target(self, design: np.ndarray) -> np.ndarray:
        """The target [C, p] as [B, J, ``columns``]."""
        spare = self.columns - design.shape[1]
        return self.pad(np.pad(design, [(0, 0), (0, spare)]) if spare else design)


def batches(
    problems: Problems, method: Method, bind: Binder | None, columns: int, correlated: bool
) -> Iterator[Batch]:
    """Each problem once, in the coarsest size classes that leave its batch's work small."""
    if np.ptp(problems.sizes) and bind is None and (field := _parameter_by_cell(method)):
        # It goes by position, which names different cells in problems of different sizes.
        raise ValueError(
            f"{field} of {method_name(method)} has an entry for each cell, but the by groups "
            "differ in their cells; fit them one at a time"
        )
    for members, largest in _runs(problems.sizes, squared=correlated):
        if bind is None and any(check_method(method, largest).values()):
            raise ValueError(f"a table takes one {method_name(method)}, not a batch of parameters")
        roomy = _ignores_padding(method, bound=bind is not None)
        for classes in SIZE_CLASSES:
            height = classes.problems(len(members))
            width = classes.cells(largest) if roomy else largest
            if height * width > classes.most_cells:
                continue
            rows = np.pad(members, (0, height - len(members)), "edge")[:, None]
            present = np.arange(width) < problems.sizes[rows]
            cells = problems.starts[rows] + np.arange(width) * present
            ready = method if bind is None else bind(method, cells, present)
            if roomy and hasattr(ready, "_with_room"):
                ready = ready._with_room(classes.levels)
            wide = classes.columns(columns) if roomy and columns else columns
            entries = _WORK_OF_AN_ENTRY * width**2 if correlated else 0
            work = height * max(ready._work(width), width * wide**2, entries)
            if work <= classes.most_work:
                break
        yield Batch(members, cells, present, ready, wide, work <= _SMALL_WORK)


def assemble(solved: Sequence[tuple[Batch, Any, Any]]) -> tuple[Any, Any]:
    """Trees for all cells [C] and problems [P], from each batch and its trees [B, J] and [B]."""
    batches, per_cell, per_problem = zip(*solved, strict=True)
    kept = [batch.present[: len(batch.members)] for batch in batches]
    places = [batch.cells[: len(real)][real] for batch, real in zip(batches, kept, strict=True)]

    def of_cells(*leaves: np.ndarray) -> np.ndarray:
        return _joined([x[: len(real)][real] for x, real in zip(leaves, kept, strict=True)], places)

    def of_problems(*leaves: np.ndarray) -> np.ndarray:
        return _joined(leaves, [batch.members for batch in batches])

    return jax.tree.map(of_cells, *per_cell), jax.tree.map(of_problems, *per_problem)


def _joined(parts: Sequence[np.ndarray], places: list[np.ndarray]) -> np.ndarray:
    whole = np.empty((sum(map(len, places)), *parts[0].shape[1:]), parts[0].dtype)
    for place, part in zip(places, parts, strict=True):
        whole[place] = part[: len(place)]
    return whole


def _parameter_by_cell(method: Method) -> str | None:
    shapes = method.parameter_shapes.items()
    return next((x for x, core in shapes if "J" in core and getattr(method, x) is not None), None)


def _ignores_padding(method: Method, bound: bool) -> bool:
    """Whether empty cells and zero columns leave its results alone, and cost little.

    A user's method may count the cells by the length of an array, and so is not trusted to.
    """
    ours = type(method).__module__.partition(".")[0] == "pcs_jax"
    return ours and method.max_cells is None and (bound or not _parameter_by_cell(method))


def _runs(sizes: np.ndarray, squared: bool) -> Iterator[tuple[np.ndarray, int]]:
    """Runs of problems, largest first, that padding to one width at most triples."""
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        cost = sizes[order].astype(float) ** (2 if squared else 1)
        affordable = cost[0] * np.arange(1, len(order) + 1) <= 3 * np.cumsum(cost) + _FREE_PADDING
        taken = len(order) if affordable.all() else int(affordable.argmin())
        yield order[:taken], int(sizes[order[0]])
        order = order[taken:]
