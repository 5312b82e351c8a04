"""``python -m pcs_jax.demo``: Table 7.1 from Table A.1, then a million resampled panels."""

import time

from pcs_jax._system.command import quiet_ending

__all__: list[str] = []

_PANELS = 10**6
_DIFFERENCE_IN_DIFFERENCES = (-1, 1, 1, -1)


def _main() -> None:
    # Here, so that Ctrl-C during these imports ends quietly too.
    import jax
    import numpy as np

    from pcs_jax._cells.cells import Cells
    from pcs_jax._engine.shrink import shrink
    from pcs_jax._kernels.library import describe_route
    from pcs_jax._text.display import text_table
    from pcs_jax.paper import table_a_1

    table = table_a_1()
    mean, variance, count = (table[name].reshape(5, 4) for name in ("mean", "variance", "count"))
    estimate = np.asarray(shrink(Cells(mean, variance, count)).estimate)
    rows = [
        [chain, method, *(f"{x:.2f}" for x in (*means, means @ _DIFFERENCE_IN_DIFFERENCES))]
        for chain, *both in zip(table["chain"][::4], mean, estimate, strict=True)
        for method, means in zip(("OLS", "PCS"), both, strict=True)
    ]
    header = ["", "", "NJ before", "NJ after", "PA before", "PA after", "DiD"]
    print("Table 7.1 of Heiler and Mareckova (2018), from the rounded figures of their Table A.1\n")
    print(text_table(header, rows, [False] * 2 + [True] * 5))

    # Each panel's means and variances are drawn as normal rows would give them.
    generator, shape = np.random.default_rng(0), (_PANELS // 5, 5, 4)
    drawn = generator.normal(mean, np.sqrt(variance / count), shape)
    panels = Cells(drawn, variance * generator.chisquare(count - 1, shape) / (count - 1), count)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(shrink(panels))
        seconds.append(time.perf_counter() - start)
    shrunk, raw = (
        (count / variance * (np.asarray(x) - mean) ** 2).sum() for x in (result.estimate, drawn)
    )
    print(
        f"\nShrank {_PANELS:,} resampled panels in {1000 * seconds[1]:.0f} ms on "
        f"{jax.default_backend().upper()} ({1000 * seconds[0]:,.0f} ms the first time)."
        f"\nTheir risk is {shrunk / raw:.3f} of the raw means'."
    )
    print(describe_route())


if __name__ == "__main__":
    with quiet_ending():
        _main()
