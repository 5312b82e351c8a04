"""Telling one study from another, for a checkpoint.

Code is known by what it does on fixed probes, never by its names or insides, which a library's
upgrade changes. Numbers are compared within their rounding, which an upgrade changes too.
"""

import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcs_jax._arrays.settings import usual_promotion
from pcs_jax._methods.pcs import PCS
from pcs_jax._montecarlo.contenders import Oracle, method_of
from pcs_jax._montecarlo.designs.errors import StudentT
from pcs_jax._montecarlo.designs.sources import PaperDraw, UserDraw
from pcs_jax._montecarlo.own_functions import Estimator
from pcs_jax._montecarlo.running.step import Study
from pcs_jax._montecarlo.traced import Traced, as_numbers, make_key

_CELLS_FIELDS = ("mean", "variance", "count", "dof", "covariance")
_KEYS_PROBED = 256
_REPLICATIONS_PROBED = 128
_UPDATES_PROBED = 2048
_ENTRIES_KEPT = 16
_SUMS_OF_AN_ARRAY = 256
# Rounding can tip a rejection step or a threshold, and so change a whole probe.
_SHARE_THAT_MAY_DIFFER = 0.01


class Trait(NamedTuple):
    """Some numbers that a part of a study is known by."""

    part: str  # the name that an error gives it
    kind: str  # "setting", "behaviour", or "program", which an upgrade may change
    values: np.ndarray  # [probes, entries]
    tolerance: np.ndarray


class Identity(NamedTuple):
    """All that a study is known by."""

    labels: dict[str, str]  # for each part, what must match exactly
    traits: dict[str, Trait]
    installed: str | None  # a digest of the installed releases, if a trait depends on them


def identify(study: Study, names: list[str], seed: int) -> Identity:
    """The identity of a study whose methods have these names."""
    source, questions = study
    eps = float(np.finfo(source.dtype).eps)
    labels: dict[str, Any] = {
        "seed": seed,
        "precision": source.dtype.name,
        "level": questions.level,
    }
    traits: dict[str, Trait] = {}

    if isinstance(source, PaperDraw):
        sampler, errors = source.sampler, source.sampler.errors
        labels["design"] = [source.shape, int(sampler.n)]
        for name in ("mean", "variance", "expected_count"):
            traits[name] = _setting("design", getattr(source, name), eps)
        law = errors if isinstance(errors, str) else type(errors).__name__
        labels["sampling"] = [law, np.ravel(source.pooled).tolist(), sampler.counts is not None]
        if isinstance(errors, StudentT):
            traits["df"] = _setting("sampling", errors.df, eps)
        elif isinstance(errors, Traced):
            traits |= _random_function("sampling", errors, eps)
    elif isinstance(source, UserDraw):
        labels["design"] = [source.shape, [cells.counted for cells in source.draw.results()]]
        traits |= _random_function("design", source.draw, eps)

    for name in ("target", "contrast"):
        value = getattr(questions, name)
        labels[name] = None if value is None else value.shape
        if value is not None:
            traits[name] = _setting(name, value, eps)

    labels["methods"] = []
    for name, contender in zip(names, questions.contenders, strict=True):
        if isinstance(contender, Estimator):
            labels["methods"].append([name, "function"])
            traits[f"{name} function numbers"] = _numbers("methods", contender.function, eps)
            continue
        method = method_of(contender)
        plain = {field: _label(value) for field, value in _fields(method)}
        kind = None if is_users(contender) else type(method).__name__
        labels["methods"].append([name, kind, isinstance(contender, Oracle), plain])
        traits |= {f"{name}.{field}": trait for field, trait in _parameters(method, eps)}
    if own := tuple(filter(is_users, questions.contenders)):
        asked = questions._replace(contenders=(questions.contenders[0], *own), statistics=())
        traits["estimates"] = _behaviour("methods", _probe_methods(Study(source, asked)), eps)

    labels["statistics"] = [[x.name, x.shape] for x in questions.statistics] or None
    for x in questions.statistics:
        traits[f"{x.name} statistic numbers"] = _numbers("statistics", x.function, eps)
    if questions.statistics:
        # PCS stands for every method that shrinks, and is quick to compile.
        asked = questions._replace(contenders=(questions.contenders[0], PCS()))
        traits["statistics"] = _behaviour(
            "statistics", _probe_statistics(Study(source, asked)), eps
        )

    programs = any(trait.kind == "program" for trait in traits.values())
    texts = {part: json.dumps(label, sort_keys=True) for part, label in labels.items()}
    return Identity(texts, traits, _installed() if programs else None)


def differences(ours: Identity, labels: dict[str, str], values: Any, installed: Any) -> list[str]:
    """The parts in which a stored study, with these ``values`` for its traits, is not ours."""
    parts = [part for part, label in ours.labels.items() if labels.get(part, "null") != label]
    for name, trait in ours.traits.items():
        if trait.kind == "program" and installed != ours.installed:
            continue
        # Any difference in the samples shows in the estimates and the statistics too.
        if name in ("estimates", "statistics") and parts:
            continue
        if name not in values or not _agree(trait, values[name]):
            parts.append(trait.part)
    return list(dict.fromkeys(parts))


def is_users(contender: Any) -> bool:
    """Whether the method's code is not this package's."""
    method = method_of(contender)
    return method is None or not type(method).__module__.startswith("pcs_jax.")


def is_optimizer(value: Any) -> bool:
    """Whether ``value`` is an optax transformation."""
    return hasattr(value, "init") and hasattr(value, "update")


def _agree(trait: Trait, stored: np.ndarray) -> bool:
    if stored.shape != trait.values.shape:
        return False
    close = np.isclose(stored, trait.values, rtol=0, atol=trait.tolerance, equal_nan=True)
    allowed = _SHARE_THAT_MAY_DIFFER if trait.kind == "behaviour" else 0
    return bool((~close.all(1)).mean() <= allowed)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _setting(part: str, value: Any, eps: float) -> Trait:
    values = as_numbers(value)
    size = np.abs(_finite(values))
    if not jnp.issubdtype(getattr(value, "dtype", float), jnp.inexact):
        eps = 0
    # An entry that is zero but for rounding is judged beside the others.
    floor = np.median(size) if size.any() else 0
    return Trait(part, "setting", values[None], 4 * eps * (size + floor)[None])


def _rounding(values: np.ndarray, eps: float) -> np.ndarray:
    """How far another machine or release may move the results of one computation."""
    size = np.abs(_finite(values))
    return eps**0.7 * size + 16 * eps * size.mean()


def _behaviour(part: str, results: list[Array], eps: float) -> Trait:
    """A trait from arrays [probes, entries], within a small share of how far the probes differ."""
    arrays = [np.asarray(x, np.float64) for x in results]
    tolerances = [eps**0.45 * _finite(x).std(0) + _rounding(x, eps) for x in arrays]
    return Trait(part, "behaviour", np.hstack(arrays), np.hstack(tolerances))


def _numbers(part: str, function: Traced, eps: float) -> Trait:
    """The numbers in a program, which tell of events too rare for the probes to meet."""
    held = function.values()
    scalars = np.unique([x[0] for x in held if len(x) == 1])
    values, tolerances = [scalars], [eps**0.7 * np.abs(_finite(scalars))]
    for array in (_finite(x) for x in held if len(x) > 1):
        starts = np.arange(0, len(array), -(-len(array) // _SUMS_OF_AN_ARRAY))
        values.append(np.add.reduceat(array, starts))
        tolerances.append(np.add.reduceat(_rounding(array, eps), starts))
    return Trait(part, "program", np.hstack(values)[None], np.hstack(tolerances)[None])


def _fold(x: Array, dtype: Any) -> Array:
    """A few weighted sums, in which every entry of ``x`` takes part."""
    x = x.ravel().astype(dtype)
    x = jnp.where(jnp.isfinite(x), x, -1)
    if len(x) <= _ENTRIES_KEPT:
        return x
    x *= (1 + np.arange(len(x)) * 0.5**0.5 % 1).astype(dtype)
    return jnp.pad(x, (0, -len(x) % _ENTRIES_KEPT)).reshape(-1, _ENTRIES_KEPT).sum(0)


def _random_function(part: str, function: Traced, eps: float) -> dict[str, Trait]:
    return {
        f"{part} draws": _behaviour(part, _probe_draws(function), eps),
        f"{part} numbers": _numbers(part, function, eps),
    }


@eqx.filter_jit
@usual_promotion()
def _probe_draws(function: Traced) -> list[Array]:
    def one(words: Array) -> list[Array]:
        drawn = function(make_key(words))
        if isinstance(drawn, tuple):
            drawn = [getattr(cells, name) for cells in drawn for name in _CELLS_FIELDS]
        leaves = jax.tree.leaves(drawn)
        return [_fold(x, leaves[0].dtype) for x in leaves]

    return lax.map(one, np.arange(2 * _KEYS_PROBED, dtype=np.uint32).reshape(-1, 2))


@eqx.filter_jit
def _probe_methods(study: Study) -> list[Array]:
    return _probe(study, lambda answers: [answers.error, answers.status, answers.length])


@eqx.filter_jit
def _probe_statistics(study: Study) -> list[Array]:
    ends = np.cumsum([statistic.size for statistic in study.questions.statistics])
    return _probe(study, lambda answers: jnp.split(answers.statistics, ends[:-1], axis=2))


@usual_promotion()
def _probe(study: Study, parts: Callable[[Any], list[Any]]) -> list[Array]:
    """Some ``parts`` of the answers in the study's first replications."""

    def one(replication: Array) -> list[Array]:
        answers, _ = study.source.answers(study.questions, replication[None], None)
        return [_fold(x, study.source.dtype) for x in parts(answers) if x is not None]

    return lax.map(one, jnp.arange(_REPLICATIONS_PROBED, dtype=jnp.uint32))


def _fields(method: Any) -> list[tuple[str, Any]]:
    """A field left at None does not enter, so that a later release may add one."""
    fields = ((field.name, getattr(method, field.name)) for field in dataclasses.fields(method))
    return [(name, value) for name, value in fields if value is not None]


def _label(value: Any) -> Any:
    """A field's text and whole numbers."""
    if is_optimizer(value):
        return "optimizer"
    return [x for x in jax.tree.leaves(value) if isinstance(x, str | int)]


def _parameters(method: Any, eps: float) -> Iterator[tuple[str, Trait]]:
    for name, value in _fields(method):
        if is_optimizer(value):
            yield name, _optimizer(value)
            continue
        leaves = [x for x in jax.tree.leaves(value) if eqx.is_array(x) or isinstance(x, float)]
        for index, leaf in enumerate(leaves):
            yield f"{name}.{index}", _setting("methods", leaf, eps)


def _optimizer(optimizer: Any) -> Trait:
    """Its steps down a quadratic from fixed points, so that rounding cannot build up."""
    import optax

    transformation = optax.with_extra_args_support(optimizer)
    turns = np.arange(1.0, _UPDATES_PROBED + 1)[:, None]
    points = np.array([1e-7, 1e-3, 1, 100]) * (0.5 + np.sin(turns * [1, 2, 3, 5]))
    points *= 10 ** (2 * np.cos(0.7 * turns) - 2)

    def loss(x: Array) -> Array:
        return (np.array([1, 0.3, 2, 0.7]) * x * x).sum()

    def run(wrap: Callable[[Array], Any]) -> Any:
        def update(state: Any, x: Array) -> tuple[Any, Array]:
            value, gradient = jax.value_and_grad(loss)(x)
            step, state = transformation.update(
                gradient, state, wrap(x), value=value, grad=gradient, value_fn=loss
            )
            return state, jax.tree.leaves(step)[0]

        return jax.jit(lambda xs: lax.scan(update, transformation.init(wrap(xs[0])), xs)[1])(points)

    # The same probe, whatever the settings under which the study runs.
    with jax.enable_x64(True), usual_promotion(), jax.debug_nans(False):
        try:
            steps = run(lambda x: x)
        except AttributeError:
            steps = run(optax.LookaheadParams.init_synced)
    steps = np.asarray(steps, np.float64)
    size = np.abs(_finite(steps))
    return Trait("methods", "behaviour", steps, 1e-5 * (size + np.median(size, 0)))


@functools.cache
def _installed() -> str:
    releases = sorted({f"{x.name} {x.version}" for x in importlib.metadata.distributions()})
    return hashlib.sha256(json.dumps([sys.version, *releases]).encode()).hexdigest()
