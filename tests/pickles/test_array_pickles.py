"""Methods, cells, designs and results open from every release's pickles, and work."""

import copy
import dataclasses
import functools
import io
import pickle
from pathlib import Path

import equinox as eqx
import jax
import joblib
import own_pickled
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import python

import pcs_jax as pcs
from pcs_jax import theory

COMMITS = ["869c94d", "cc00bda"]
# These take seconds to compile.
SLOW = {"ridge", "mallows", "sure", "own_eb", "eb_trend", "beta_binomial", "gamma_poisson"}
SLOW |= {"bounded_multilevel", "bare_multilevel", "figure", "own", "correlated"}


def fixture(commit):
    return Path(__file__).with_name(f"arrays_{commit}.pickle")


@functools.cache
def stored(commit):
    return pickle.loads(fixture(commit).read_bytes())


def again(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("kind", own_pickled.USES)
@pytest.mark.parametrize("slow", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_stored_objects_give_the_answers_that_they_gave(kind, slow):
    for objects, answers in map(stored, COMMITS):
        for name in (name for name in objects[kind] if (name in SLOW) == slow):
            for version in (objects, again(objects)):
                found = own_pickled.USES[kind](version, name)
                assert_allclose(found, answers[kind][name], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("commit", COMMITS)
@pytest.mark.parametrize("route", [lambda x: x, again, copy.deepcopy])
def test_stored_results_work(commit, route):
    objects, answers = route(stored(commit))
    cells = objects["cells"]["plain"]
    assert objects["status"] is pcs.Status.NO_DATA
    assert objects["check"].passed
    assert objects["functions"] == [*(getattr(pcs, x) for x in own_pickled.FUNCTIONS), theory.mse]

    for name, fresh in [
        ("shrinkage", pcs.shrink(cells, "eb")),
        ("intervals", pcs.intervals(cells)),
    ]:
        assert jax.tree.structure(objects[name]) == jax.tree.structure(fresh)
        assert_allclose(*(jax.tree.leaves(x)[0] for x in (objects[name], fresh)), rtol=1e-6)
    assert (objects["function"](cells).lower > objects["intervals"].lower).all()

    study = objects["simulation"]
    for column, values in answers["tidy"].items():
        assert_array_equal(study.tidy()[column], values)
    assert len(study.tidy(cells=True)["bias"]) == 3 * 2 * 4
    assert "oracle_pcs" in repr(study) and study.plot().axes


def test_a_fresh_process_needs_only_pickle():
    code = f"""
import pickle, sys
sys.path.append({str(Path(own_pickled.__file__).parent)!r})
for path in {[str(fixture(commit)) for commit in COMMITS]}:
    print(pickle.load(open(path, "rb"))[0]["status"].message)
"""
    assert python("-c", code).count("every cell is empty") == 2


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_new_pickles_name_nothing_private(protocol):
    objects = {name: x for name, x in stored("cc00bda")[0].items() if "function" not in name}
    data = pickle.dumps(objects, protocol)
    assert b"pcs_jax._" not in data and b"jax._src" not in data
    loaded = pickle.loads(data)
    for kind in ("cells", "methods"):
        assert eqx.tree_equal(loaded[kind], objects[kind], typematch=True)


def test_a_later_format_is_refused():
    state = pcs.PCS().__getstate__() | {"_pickle_version": 99}
    with pytest.raises(pickle.UnpicklingError, match=r"format version 99.*upgrade pcs_jax"):
        object.__new__(pcs.PCS).__setstate__(state)


class Grown(own_pickled.Partway):
    by_argument: float
    by_field: int = 3

    def __init__(self, share, by_argument=2.0):
        self.share, self.by_argument = share, by_argument


def test_a_field_that_a_state_lacks_takes_its_default():
    method = object.__new__(Grown)
    method.__setstate__({"share": 0.5})
    assert vars(method) == {"share": 0.5, "by_argument": 2.0, "by_field": 3}


class OwnHooks(own_pickled.Partway):
    def __getstate__(self):
        return [self.share]

    def __setstate__(self, state):
        vars(self)["share"] = 2 * state[0]


def test_a_subclass_keeps_its_own_way_to_be_pickled_and_copied():
    assert [f(OwnHooks(1.0)).share for f in (again, copy.copy, copy.deepcopy)] == [2.0] * 3


def test_joblib_stores_and_hashes():
    objects = {kind: stored("cc00bda")[0][kind] for kind in ("cells", "methods")}
    file = io.BytesIO()
    joblib.dump(objects, file)
    file.seek(0)
    assert eqx.tree_equal(joblib.load(file), objects)
    assert joblib.hash(pcs.PCS(0.5)) == joblib.hash(pcs.PCS(0.5)) != joblib.hash(pcs.PCS(0.6))


def test_copies_work_under_jit_and_stay_frozen():
    assert jax.jit(lambda x: copy.deepcopy(pcs.PCS(x)).strength)(0.5) == 0.5
    for route in (again, copy.copy, copy.deepcopy):
        with pytest.raises(dataclasses.FrozenInstanceError):
            route(pcs.PCS()).strength = 2
