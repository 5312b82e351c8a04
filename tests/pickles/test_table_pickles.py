"""Fits, comparisons and encoders that each release pickled give the answers that they gave then."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from write_table_pickles import answers

import pcs_jax as pcs

STORED = {
    f"{path.stem}: {name}": stored
    for path in sorted(Path(__file__).parent.glob("tables_*.pickle"))
    for name, stored in pickle.loads(path.read_bytes()).items()
}


def names_in(pickled):
    return [text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)]


@pytest.mark.parametrize("name", STORED)
def test_a_stored_result_gives_its_answers_and_is_stored_again_plainly(name):
    pickled, expected = STORED[name]
    again = pickle.dumps(pickle.loads(pickled))
    assert not [x for x in names_in(again) if x.startswith(("pcs_jax._", "narwhals", "jax._"))]
    for loaded in map(pickle.loads, (pickled, again)):
        assert type(loaded) in (pcs.Fit, pcs.Comparison, pcs.ShrinkageEncoder) and repr(loaded)
        found = answers(loaded)
        for key, values in expected.items():
            if isinstance(values[0], str):
                assert found[key] == values
            else:
                assert_allclose(np.array(found[key], float), np.array(values, float), rtol=1e-10)


def test_labels_finer_than_a_microsecond_are_stored_plainly():
    times = pl.Series([1, 1, 2, 2]).cast(pl.Datetime("ns", "UTC")).to_frame("time")
    encoder = pcs.ShrinkageEncoder("ols").fit(times, [1.0, 2, 5, 8])
    pickled = pickle.dumps(encoder)
    assert not [x for x in names_in(pickled) if x.startswith("pcs_jax._")]
    assert_allclose(pickle.loads(pickled).transform(times)[:, 0], [1.5, 1.5, 6.5, 6.5])


def test_an_old_multilevel_fit_has_its_effects():
    old, new = (pickle.loads(STORED[f"tables_{x}: multilevel"][0]) for x in ("cc00bda", "v1"))
    assert_allclose(old.effects()["estimate"], new.effects()["estimate"], atol=1e-5)
