"""What the methods that search for their parameters share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jax import Array

from pcs_jax._arrays.routes import Route
from pcs_jax._protocol.method import Method
from pcs_jax._solvers.descent import make_solver
from pcs_jax._solvers.search import run_search


class Iterative(Method):
    """A method whose search may be given an optax transformation and a step limit."""

    optimizer: eqx.AbstractVar[Any]
    max_steps: eqx.AbstractVar[int | None]

    def _set_solver(self, optimizer: Any, max_steps: int | None, **given: Any) -> None:
        for name, value in given.items():
            if value is not None and (optimizer is not None or max_steps is not None):
                raise ValueError(
                    f"a given {name} leaves nothing to solve: drop optimizer and max_steps"
                )
        make_solver(optimizer, max_steps)
        self.optimizer, self.max_steps = optimizer, max_steps

    def _search(
        self,
        search: Callable[..., tuple[Array, Array]],
        arrays: Sequence[Array],
        shape: tuple[int, ...],
        *,
        copies: int,
        in_kernel: bool = True,
    ) -> tuple[Array, Array]:
        """``run_search`` of ``search(solver, *arrays)``, which holds about ``copies`` of them."""
        kernel = self._kernel("search") if in_kernel else None
        route = Route(copies * max(x.size for x in arrays), kernel)
        solver = make_solver(self.optimizer, self.max_steps)
        return run_search(functools.partial(search, solver), arrays, shape, route)

    def _kernel(self, result: str) -> str | None:
        default_solver = self.optimizer is None and self.max_steps is None
        return super()._kernel(result) if default_solver else None
