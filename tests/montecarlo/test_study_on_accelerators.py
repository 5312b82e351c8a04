"""A study in an accelerator's shape, run on the CPU."""

import jax
import numpy as np
import pandas as pd
import pytest
from own_studies import CONTRAST, STATISTICS, Noise, normal_means, soft_threshold

import pcs_jax as pcs
from pcs_jax._arrays.platform import cpu_route
from pcs_jax._montecarlo.designs import sources
from pcs_jax._montecarlo.designs.sampler import FixedLength, draw, make_sampler
from pcs_jax._montecarlo.designs.variates import Tries
from pcs_jax._montecarlo.running.layout import accelerator_layout
from pcs_jax._montecarlo.running.step import make_step
from pcs_jax._montecarlo.simulate import make_study

slow = pytest.mark.slow
H100_STEP_MEMORY = 20 * 10**9


def design(errors="normal", **options):
    probability = [0.05, 0.6, 0.25, 0.1]
    return pcs.Design([0, 0.3, 1, 0], 1, 60, probability=probability, errors=errors, **options)


def assert_same_as_on_the_cpu(design, methods=("pcs",), **options):
    expected = pcs.simulate(design, methods, 3001, keep=1500, **options)
    with cpu_route("accelerator"):
        found = pcs.simulate(design, methods, 3001, keep=1500, chunk_size=1024, **options)
    np.testing.assert_allclose(found.estimates["pcs"], expected.estimates["pcs"], atol=1e-12)
    for cells in (False, True):
        frames = (pd.DataFrame(x.tidy(cells=cells)) for x in (found, expected))
        pd.testing.assert_frame_equal(*frames, rtol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        design,
        pytest.param(lambda: design("lognormal"), marks=slow),
        pytest.param(lambda: design(Noise().flat, fixed_counts=True), marks=slow),
    ],
)
def test_samplers_of_fixed_length_give_the_same_draws(make):
    assert_same_as_on_the_cpu(make())


@slow
def test_a_study_of_ones_own_gives_the_same_results():
    options = {"contrast": CONTRAST, "level": 0.9, "statistics": STATISTICS}
    assert_same_as_on_the_cpu(normal_means(), ["pcs", soft_threshold()], **options)


@slow
def test_a_block_in_which_they_fall_short_is_drawn_again(monkeypatch):
    monkeypatch.setattr(
        sources.PaperDraw, "fixed_length", lambda self: FixedLength(Tries(6, 3, 1), ())
    )
    with cpu_route("accelerator"):
        step = make_step(make_study(design(), "pcs"), jax.devices(), 3001, block=1024)
        assert step.collect(step.launch(0, 1024), 0, 1024) is None
    assert_same_as_on_the_cpu(design())


@slow
def test_too_few_steps_for_the_rows_are_reported():
    sampler, replication = (
        make_sampler(design("lognormal"), 0, np.float64),
        np.arange(99, dtype="u4"),
    )
    moments, short = jax.jit(
        lambda: draw(sampler, replication, FixedLength(Tries(), (9, 5, 9, 9)))
    )()
    assert short.any() and not short.all()
    np.testing.assert_array_equal(short, moments.count[1] > 5 * 8)


@pytest.mark.parametrize("errors", ["normal", "lognormal"])
def test_blocks_are_as_wide_as_the_memory_allows(errors):
    def block(cells, memory=H100_STEP_MEMORY, replications=10**7):
        study = make_study(pcs.Design(np.zeros(cells, np.float32), 1, 400, errors=errors), "pcs")
        return accelerator_layout(*study, None, memory, replications).block

    assert min(block(3), block(4), block(50)) >= 2**18
    assert block(10_000) == 8 * block(10_000, H100_STEP_MEMORY // 8) < 2**18
    assert block(4, replications=1000) == 1024


@slow
def test_a_step_that_the_compiler_finds_too_large_is_narrowed(monkeypatch):
    monkeypatch.setattr(sources.UserDraw, "widest", lambda self: 0)

    def medians(key):
        rows = jax.numpy.sort(jax.random.normal(key, (2000, 3)), 0)
        return pcs.Cells(rows[1000], 1, 2000), pcs.Cells(np.zeros(3), 1, 2000)

    with cpu_route("accelerator"):
        study = make_study(pcs.Design.from_function(medians), [])
        step = make_step(study, jax.devices(), 10**6, memory=10**7)
    assert 10**7 / 4 < step.compiled.memory_analysis().temp_size_in_bytes <= 10**7
