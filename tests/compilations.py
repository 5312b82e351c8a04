"""Counting the programs that JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list of the names of the programs compiled meanwhile, or taken from JAX's own cache."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
