"""The entry point of the pcs-jax command."""

import atexit
import gc
import sys

from pcs_jax._system.command import quiet_ending
from pcs_jax._system.extras import require
from pcs_jax._text.display import LONGEST_MESSAGE, printable, shortened

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main() -> None:
    """Run the command line. Bad input ends in one line on standard error, not a traceback."""
    # Collecting garbage among JAX's imports, and again at exit, takes a fifth of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        with quiet_ending():
            require("typer", "cli")
            from pcs_jax._cli.app import app

            app(prog_name="pcs-jax")
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename is not None
        cause = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
        sys.exit(
            f"pcs-jax: error: {printable(shortened(cause or 'out of memory', LONGEST_MESSAGE))}"
        )


if __name__ == "__main__":
    main()
