"""A checkpoint resumes its own study, and no other. The stored files must never be remade."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from own_pickled import LabelledBayes, Partway
from own_studies import CONTRAST, MEAN, SE, STATISTICS, Noise, normal_means, soft_threshold
from reference import ROOT

import pcs_jax as pcs
from pcs_jax._montecarlo.checkpoints import checkpoint_v1, identity
from pcs_jax._montecarlo.checkpoints.checkpoint import Checkpoint
from pcs_jax._montecarlo.contenders import name_contenders
from pcs_jax._montecarlo.simulate import make_study

DESIGN = pcs.Design([0, 0, 0.1, 0.4], 1, 60)


def with_errors(errors):
    return pcs.Design([0, 0.3, 1], 1, 30, errors=errors)


def describe(design=DESIGN, methods="pcs", **options):
    study = make_study(design, methods, **options)
    return identity.identify(study, list(name_contenders(methods)), 0)


def differences(stored, ours, upgraded=False):
    values = {name: trait.values for name, trait in stored.traits.items()}
    installed = "other releases" if upgraded else stored.installed
    return identity.differences(ours, stored.labels, values, installed)


def stored_copy(name, folder):
    return shutil.copy(ROOT / "tests" / "montecarlo" / f"{name}.npz", folder)


def test_a_study_of_ones_own_is_extended_and_keeps_its_questions(tmp_path):
    asked = {"methods": ["pcs"], "contrast": CONTRAST, "level": 0.9}
    path = tmp_path / "study.npz"
    pcs.simulate(normal_means(), replications=1001, checkpoint=path, **asked)
    resumed = pcs.simulate(normal_means(), replications=9000, checkpoint=path, **asked).tidy()
    unbroken = pcs.simulate(normal_means(), replications=9000, **asked).tidy()
    for name in set(unbroken) - {"method"}:
        assert_allclose(resumed[name], unbroken[name], rtol=1e-10, atol=1e-14)
    for part, value in (("contrast", -CONTRAST), ("level", None), ("target", np.ones((5, 1)))):
        with pytest.raises(ValueError, match=rf"differs in {part}\."):
            pcs.simulate(
                normal_means(), replications=9000, checkpoint=path, **asked | {part: value}
            )


def test_foreign_and_damaged_checkpoints_are_refused_and_kept(tmp_path):
    path = tmp_path / "study.npz"
    pcs.simulate(DESIGN, ["pcs"], 500, checkpoint=path)
    sound = path.read_bytes()

    def refused(content, message, design=DESIGN, methods="pcs", replications=500, seed=0):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            pcs.simulate(design, methods, replications, seed=seed, checkpoint=path)
        assert path.read_bytes() == content

    refused(sound, "differs in seed", seed=1)
    refused(sound, "differs in methods", methods=pcs.PCS(2))
    refused(sound, "differs in methods", methods={"pcs": "oracle_pcs"})
    refused(sound, "differs in design", design=pcs.Design([0, 0, 0.1, 0.4 + 1e-12], 1, 60))
    refused(sound, "differs in sampling", design=pcs.Design(DESIGN.mean, 1, 60, pooled=True))
    refused(sound, "already holds 500", replications=100)
    flipped = bytearray(sound)
    flipped[sound.index(b"loss_sums") + 170] ^= 1
    for content in (b"", b"notes", sound[:-40], bytes(flipped)):
        refused(content, "damaged")
    for version, message in ((2, "damaged"), (3, "damaged"), (4, "version 4.*upgrade")):
        np.savez(path, header=json.dumps({"format": "pcs_jax checkpoint", "version": version}))
        refused(path.read_bytes(), message)
    assert list(tmp_path.iterdir()) == [path]


def test_rounding_does_not_make_another_study():
    rounded = pcs.Design([1e-17, 0, 0.3 - 0.2, np.nextafter(0.4, 1)], 1, 60)
    assert not differences(describe(), describe(rounded))
    nudged = normal_means(np.nextafter(MEAN, 9), SE * (1 + 1e-12))
    assert not differences(describe(normal_means()), describe(nudged), upgraded=True)


def test_random_functions_are_known_by_what_they_do():
    noise, salt = Noise(), jax.random.key(3)

    def rewritten(key, shape):
        return 3**0.5 * (2 * jax.random.uniform(key, shape) - 1)

    def salted(key, shape):
        return noise.flat(jax.random.fold_in(key, jax.random.key_data(salt)[1]), shape)

    flat, keyed = describe(with_errors(noise.flat)), describe(with_errors(salted))
    assert not differences(flat, describe(with_errors(Noise().flat)))
    assert not differences(flat, describe(with_errors(rewritten)), upgraded=True)
    assert not differences(keyed, describe(with_errors(salted)))
    assert differences(flat, describe(with_errors(noise.signs)), upgraded=True) == ["sampling"]
    salt = jax.random.key(4)
    assert differences(keyed, describe(with_errors(salted)), upgraded=True) == ["sampling"]
    moved = describe(normal_means(se=SE * [1, 1, 1.0001, 1, 1]))
    assert differences(describe(normal_means()), moved, upgraded=True) == ["design"]


def test_an_event_too_rare_for_the_probes_still_tells_studies_apart():
    def contaminated(chance):
        def errors(key, shape):
            flat = Noise().flat(key, shape)
            return jnp.where(flat > 3**0.5 - chance, 50, flat)

        return describe(with_errors(errors))

    assert differences(contaminated(1e-8), contaminated(2e-8)) == ["sampling"]


def test_optimizers_are_known_by_their_steps():
    def kernel(optimizer):
        return describe(methods=pcs.Kernel(optimizer=optimizer))

    adam = kernel(optax.adam(0.1))
    assert not differences(adam, kernel(optax.chain(optax.scale_by_adam(), optax.scale(-0.1))))
    late = optax.piecewise_constant_schedule(0.1, {1000: 0.5})
    for other in (optax.adam(0.1, eps=1e-7), optax.adam(late)):
        assert differences(adam, kernel(other)) == ["methods"]
    assert differences(adam, describe(methods="kernel")) == ["methods"]


@pytest.mark.slow
def test_methods_of_ones_own_are_known_by_their_estimates():
    def halfway(share):
        class Halfway(pcs.Method):
            def fit(self, problem):
                return pcs.Smoother(lambda mean: mean + share * (problem.project(mean) - mean))

        return describe(normal_means(), {"mine": Halfway()})

    assert not differences(halfway(0.5), halfway(0.5))
    assert differences(halfway(0.5), halfway(0.501)) == ["methods"]


@pytest.mark.slow
def test_plain_functions_are_known_by_what_they_do():
    def study(cut=1.0, bound=0.5, name="far"):
        far = {"huge": lambda r: 1e12 * r.estimate, name: lambda r: r.estimate[0] > bound}
        return describe(normal_means(), {"mine": soft_threshold(cut)}, statistics=far)

    assert not differences(study(), study())
    assert differences(study(), study(cut=1.001), upgraded=True) == ["methods"]
    assert differences(study(), study(bound=0.8), upgraded=True) == ["statistics"]
    assert differences(study(), study(name="other")) == ["statistics"]
    # No probe reaches these bounds.
    assert differences(study(bound=8.0), study(bound=9.0)) == ["statistics"]


@pytest.mark.slow
def test_a_version_2_checkpoint_still_resumes(tmp_path):
    """cc00bda wrote the first 1,000 replications."""
    path = stored_copy("checkpoint_v2", tmp_path)
    asked = {"methods": ["pcs", Partway(0.25)], "contrast": CONTRAST, "level": 0.9}
    with pytest.raises(ValueError, match="differs in statistics"):
        pcs.simulate(
            normal_means(), replications=2500, checkpoint=path, statistics=STATISTICS, **asked
        )
    resumed = pcs.simulate(normal_means(), replications=2500, checkpoint=path, keep=1200, **asked)
    unbroken = pcs.simulate(normal_means(), replications=2500, keep=1200, **asked)
    for name in ("risk", "contrast_risk", "coverage", "rmse", "estimates"):
        assert_allclose(getattr(resumed, name)["pcs"], getattr(unbroken, name)["pcs"], rtol=1e-9)


@pytest.mark.slow
def test_intervals_from_before_a_correction_are_not_mixed_with_later_ones(tmp_path):
    """cc00bda wrote the first 200 replications, with its shorter empirical Bayes intervals."""
    path = stored_copy("checkpoint_v2_intervals", tmp_path)
    study = (normal_means(), [LabelledBayes("mine")], 300)
    resumed, unbroken = (
        pcs.simulate(*study, level=0.9, chunk_size=64, checkpoint=x).interval_length
        for x in (path, None)
    )
    assert_allclose(resumed["LabelledBayes"], unbroken["LabelledBayes"], rtol=1e-9)


def test_version_2_still_knows_every_released_method(tmp_path):
    """cc00bda wrote a header for these methods, with no replications."""
    names = "eb eb_trend grr james_stein kernel mallows pcs ridge sure beta_binomial gamma_poisson"
    methods = [*names.split(), "oracle_kernel", pcs.Multilevel(np.array([[0], [0], [1], [1]]))]
    path = Path(stored_copy("checkpoint_v2_methods", tmp_path))
    contenders, study = name_contenders(methods), make_study(DESIGN, methods)
    done, totals = Checkpoint(path, study, design=DESIGN, contenders=contenders, seed=0).load(
        0, None
    )
    assert done == 0 and totals.counts.shape == (3, 14, 1)


@pytest.mark.slow
def test_a_version_3_checkpoint_still_resumes(tmp_path):
    """The stored file holds the first 1,000 replications."""
    path = stored_copy("checkpoint_v3", tmp_path)
    study = (normal_means(), ["pcs", soft_threshold()], 2500)
    with pytest.raises(ValueError, match="differs in statistics"):
        pcs.simulate(*study, level=0.9, checkpoint=path)
    resumed, unbroken = (
        pcs.simulate(*study, level=0.9, statistics=STATISTICS, checkpoint=x).tidy()
        for x in (path, None)
    )
    for name in set(unbroken) - {"method"}:
        assert_allclose(resumed[name], unbroken[name], rtol=1e-9, atol=1e-14)


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    """The stored file holds the first 1,000 replications."""
    path = stored_copy("checkpoint_v1", tmp_path)
    methods = ["pcs", pcs.Ridge(2.0)]
    with pytest.raises(ValueError, match="differs in level"):
        pcs.simulate(DESIGN, methods, 2500, checkpoint=path, level=0.9)
    with pytest.raises(ValueError, match="differs in statistics, methods"):
        pcs.simulate(DESIGN, soft_threshold(), 9, checkpoint=path, statistics={"one": lambda r: 1})
    unbroken = pcs.simulate(DESIGN, methods, 2500).tidy()["risk"]
    pcs.simulate(DESIGN, methods, 1500, checkpoint=path)
    with np.load(path) as stored:
        assert json.loads(str(stored["header"]))["version"] == 2
    resumed = pcs.simulate(DESIGN, methods, 2500, checkpoint=path)
    assert_allclose(resumed.tidy()["risk"], unbroken, rtol=1e-10)


def test_every_released_method_keeps_its_version_1_digest():
    names = ("eb", "grr", "james_stein", "kernel", "mallows", "ols", "pcs", "ridge", "sure")
    methods = {name: name for name in names} | {
        "a": pcs.PCS(0.1),
        "b": pcs.Ridge(0.3),
        "c": pcs.Oracle("kernel"),
        "d": pcs.Fixed(np.full((3, 3), 0.1)),
        "e": pcs.EmpiricalBayes(max_steps=7),
        "f": pcs.Kernel([0.1, 0.2, 0.3]),
    }
    design = pcs.Design(
        [0, 0.3, 1], [1, 2, 3], 30, errors=pcs.StudentT(5), pooled=True, fixed_counts=True
    )
    found = checkpoint_v1.digests(design, name_contenders(methods), 3, np.dtype(np.float64))
    assert {part: digest[:16] for part, digest in found.items()} == {
        "design": "c43ce7b3d3e8ca3f",
        "sampling": "9922679b032656f0",
        "methods": "5c381eb202ba7d27",
        "seed": "4e07408562bedb8b",
        "precision": "570f5a17338b199b",
    }


@pytest.mark.slow
def test_version_1_tells_two_methods_of_one_object_apart(tmp_path):
    path = stored_copy("checkpoint_v1_bound_method", tmp_path)
    with pytest.raises(ValueError, match="differs in sampling"):
        pcs.simulate(with_errors(Noise().signs), ["pcs"], 300, checkpoint=path)
    assert (
        pcs.simulate(with_errors(Noise().flat), ["pcs"], 400, checkpoint=path).replications == 400
    )


@pytest.mark.slow
def test_version_1_resumes_with_an_optimizer_that_is_built_another_way(tmp_path):
    path = stored_copy("checkpoint_v1_optimizer", tmp_path)

    def resume(optimizer, path=path):
        method = pcs.Ridge(optimizer=optimizer, max_steps=20)
        return pcs.simulate(with_errors("lognormal"), method, 128, chunk_size=64, checkpoint=path)

    with pytest.raises(ValueError, match="differs in methods"):
        resume(optax.adam(0.01))
    assert resume(optax.chain(optax.scale_by_adam(), optax.scale(-0.1))).replications == 128
    stored_copy("checkpoint_v1_optimizer", tmp_path)
    resumed, unbroken = resume(adam := optax.adam(0.1)), resume(adam, path=None)
    assert_allclose(resumed.risk["ridge"], unbroken.risk["ridge"], rtol=1e-10)
