"""The checked inputs of one call, and running a function on each of their problems."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcs_jax._arrays.checks import common_shape, float_array, real_array
from pcs_jax._arrays.linalg import PLAIN_LIMIT
from pcs_jax._arrays.mapping import map_problems
from pcs_jax._arrays.routes import Route
from pcs_jax._cells.cells import Cells, replace, require_cells
from pcs_jax._methods.registry import named_methods, resolve
from pcs_jax._protocol.method import Method, method_name

_CELLS_RANKS = {"covariance": 2, "status": 0}


class Task(NamedTuple):
    """A method and the data to run it on: a batch of problems, or one of them."""

    cells: Cells
    method: Method
    target: Array | None = None
    oracle: Cells | None = None


def make_task(cells: Any, method: Any, target: Any = None, oracle: Any = None) -> Task:
    """Check the arguments of a public function."""
    (cells, batch), method = _conform("cells", cells), resolve(method)
    num_cells = cells.mean.shape[-1]
    shapes = {"cells": batch}
    correlated = cells.covariance is not None
    if oracle is not None:
        oracle, shapes["oracle"] = _conform("oracle", oracle)
        correlated |= oracle.covariance is not None
        if oracle.mean.shape[-1] != num_cells:
            raise ValueError(f"oracle has {oracle.mean.shape[-1]} cells, and cells has {num_cells}")
    check_options(method, target=target is not None, covariance=correlated)
    shapes |= check_method(method, num_cells)
    if target is not None:
        target = float_array("target", target, cells.mean.dtype)
        if target.ndim < 2 or target.shape[-2] != num_cells or not target.shape[-1]:
            raise ValueError(
                f"target must have shape [..., J, p] with J = {num_cells} and p ≥ 1, "
                f"got {target.shape}"
            )
        shapes["target"] = target.shape[:-2]
    common_shape(**{f"the batch of {name}": shape for name, shape in shapes.items()})
    return Task(cells, method, target, oracle)


def _conform(name: str, cells: Any) -> tuple[Cells, tuple[int, ...]]:
    """``cells`` with the types and last axes that its constructor gives, and its batch shape.

    ``eqx.tree_at`` and ``jax.tree.map`` go around the constructor.
    """
    mean = float_array(f"{name}.mean", require_cells(name, cells).mean)
    if not mean.ndim or not mean.shape[-1]:
        raise ValueError(f"{name}.mean must have shape [..., J] with J ≥ 1, got {mean.shape}")
    changed, batches = {}, {}
    for field in ("mean", "variance", "count", "dof", "covariance", "status"):
        if (given := getattr(cells, field)) is None and field not in ("variance", "count"):
            continue
        label, core = f"{name}.{field}", mean.shape[-1:] * _CELLS_RANKS.get(field, 1)
        value = float_array(label, given, mean.dtype) if core else real_array(label, given)
        shape = common_shape(**{label: value.shape, "one problem's": core})
        if shape[len(shape) - len(core) :] != core:
            raise ValueError(f"{label} has shape {value.shape}, and {name}.mean {mean.shape}")
        batches[f"the batch of {label}"] = shape[: len(shape) - len(core)]
        if value is not given or shape != value.shape:
            changed[field] = jnp.broadcast_to(value, shape)
    return replace(cells, **changed) if changed else cells, common_shape(**batches)


def check_options(method: Method, *, target: bool = False, covariance: bool = False) -> None:
    """Refuse a target or a covariance that the method cannot honour."""
    diagonal = "give Cells.from_estimates its diagonal if the correlations are small"
    for option, asked, what, otherwise in (
        ("target", target, "a target", "leave the target out"),
        ("covariance", covariance, "a covariance between cells", diagonal),
    ):
        if asked and not getattr(method, f"accepts_{option}"):
            able = [
                key for key, cls in named_methods().items() if getattr(cls, f"accepts_{option}")
            ]
            raise ValueError(
                f"method {method_name(method)} cannot use {what}; use {' or '.join(able)}, "
                f"or {otherwise}"
            )


def check_method(method: Method, num_cells: int) -> dict[str, tuple[int, ...]]:
    """Refuse a J that the method cannot solve, and return its parameters' batch shapes."""
    name = method_name(method)
    if method.max_cells is not None and num_cells > method.max_cells:
        raise ValueError(
            f"method {name} is limited to {method.max_cells} cells, got {num_cells}; "
            "use another method, such as pcs or eb"
        )
    shapes = {}
    for field, core in method.parameter_shapes.items():
        if (value := getattr(method, field)) is not None:
            shape = jnp.shape(value)
            split = len(shape) - len(core)
            lengths = zip(core, shape[split:], strict=False)
            if split < 0 or any(letter == "J" and n != num_cells for letter, n in lengths):
                raise ValueError(
                    f"{field} must have shape [..., {', '.join(core)}] with J = {num_cells}, "
                    f"got {shape}"
                )
            shapes[field] = shape[:split]
    return shapes


def flatten(task: Task) -> tuple[list[Array], list[int], Callable[..., Task]]:
    """The task's arrays, the rank that each has in one problem, and the way back."""
    arrays, static = eqx.partition(task, eqx.is_array)
    leaves, structure = jax.tree.flatten_with_path(arrays)
    dtype = task.cells.mean.dtype

    def rank(path: tuple[Any, ...], leaf: Array) -> int:
        part = path[0].name
        if part == "target":
            return 2
        field = getattr(path[1], "name", "")
        if part == "method":
            core = task.method.parameter_shapes.get(field)
            return leaf.ndim if core is None else len(core)
        return _CELLS_RANKS.get(field, 1)

    def rebuild(*values: Array) -> Task:
        return eqx.combine(jax.tree.unflatten(structure, values), static)

    values = [
        jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)
        for _, leaf in leaves
    ]
    return values, [rank(*leaf) for leaf in leaves], rebuild


def for_each_problem(
    solve: Callable[[Task], Any],
    task: Task,
    widen: int = 1,
    *,
    result: str | None = None,
    constants: Sequence[float] = (),
) -> Any:
    """``solve`` over the batch. ``widen`` is its cost as a multiple of the method's.

    If the method has a CPU kernel for the ``result`` that ``solve`` gives, that may run instead.
    """
    kernel, backward = _kernels_for(task, result)
    if kernel is not None:
        # A kernel takes these arrays and no others, in the order of their fields.
        cells = task.cells
        status = np.zeros((), np.int8) if cells.status is None else cells.status.astype(np.int8)
        dof = cells.dof if result == "intervals" else None
        cells = replace(cells, dof=dof, status=status, _rows=None)
        method = jax.tree.map(lambda x: jnp.asarray(x, cells.mean.dtype), task.method)
        task = task._replace(cells=cells, method=method)
    arrays, ranks, rebuild = flatten(task)
    largest = max(math.prod(x.shape[x.ndim - r :]) for x, r in zip(arrays, ranks, strict=True))
    work = max(task.method._work(task.cells.mean.shape[-1]) * widen, largest)
    route = Route(work, kernel, backward, tuple(constants))
    return map_problems(lambda *values: solve(rebuild(*values)), arrays, ranks, route)


def _kernels_for(task: Task, result: str | None) -> tuple[str | None, str | None]:
    """The kernels that give this result of the task, and its gradient."""
    cells, method = task.cells, task.method
    if result is None or task.oracle is not None or cells.covariance is not None:
        return None, None
    if method.outcome and cells.counted is None:
        return None, None
    if task.target is not None:
        narrow = result == "estimates" and task.target.shape[-1] <= PLAIN_LIMIT
        return (method._kernel("target") if narrow else None), None
    return method._kernel(result), (method._kernel("gradient") if result == "estimates" else None)
