"""The simulate command."""

import tomllib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pcs_jax._cli.delivery import Delivery, frame_as_text, pl
from pcs_jax._montecarlo.designs.design import Design
from pcs_jax._montecarlo.designs.errors import StudentT
from pcs_jax._montecarlo.simulate import simulate
from pcs_jax._text.choices import one_of

# Version 2 adds target, contrast and level.
_FILE_VERSIONS = (1, 2)
_DEFAULTS: dict[str, Any] = {
    "mean": None,
    "delta": None,
    "variance": 1.0,
    "n": None,
    "probability": None,
    "errors": "normal",
    "df": None,
    "pooled": False,
    "fixed_counts": False,
    "methods": "pcs",
    "target": None,
    "contrast": None,
    "level": None,
    "replications": 10_000,
    "seed": 0,
    "checkpoint": None,
}
_SHOWN = (
    "method",
    "design",
    "delta",
    "relative_risk",
    "relative_risk_se",
    "risk",
    "risk_se",
    "contrast_risk",
    "contrast_risk_se",
    "coverage",
    "coverage_se",
    "interval_length",
    "failed",
)


def run_study(options: dict[str, Any]) -> None:
    """Run the study that the file and the options describe, in float64."""
    given = {key: options[key] for key in _DEFAULTS if options.get(key) not in (None, (), [])}
    if "target" in given:
        # The option gives a column at a time, and the file a row for each cell.
        given["target"] = _numbers("target", given["target"]).T
    settings = _DEFAULTS | _read_settings(options["file"]) | given
    delivery = Delivery(options, [options["file"], settings["checkpoint"]])
    design, delta = _design(settings)
    methods = settings["methods"]
    methods = [name.strip() for name in methods.split(",")] if isinstance(methods, str) else methods
    with jax.enable_x64(True):
        result = simulate(
            design,
            methods,
            settings["replications"],
            seed=settings["seed"],
            checkpoint=settings["checkpoint"],
            target=_numbers("target", settings["target"]),
            contrast=_numbers("contrast", settings["contrast"]),
            level=settings["level"],
        )

    frame = pl.DataFrame(result.tidy())
    if delta is not None:
        frame.insert_column(2, pl.Series("delta", np.resize(delta, len(frame))))
        frame = frame.with_columns(pl.col("design") // len(delta))
    remarks = [f"{result.replications:,} replications, seed {settings['seed']}."]
    if result.coverage is not None:
        remarks.append("Coverage and interval length are averages over the cells.")
    if result.with_empty_cells:
        remarks.append(f"{result.with_empty_cells:,} had an empty cell, which was not scored.")
    if dropped := frame["dropped"].max():
        remarks.append(f"Up to {dropped:,} had no answer and are left out of a method's means.")
    delivery.send(
        frame,
        lambda: frame_as_text(frame.select(name for name in _SHOWN if name in frame)),
        lambda: result.plot(delta, xlabel=None if delta is None else "δ"),
        remarks,
    )


def _design(settings: dict[str, Any]) -> tuple[Design, Any]:
    """The design, and the factors that make the last axis of its grid, if there are any."""
    for key in ("mean", "n"):
        if settings[key] is None:
            raise ValueError(f"a study needs --{key}, or {key} in its TOML file")
    mean, delta, variance, probability = (
        _numbers(key, settings[key]) for key in ("mean", "delta", "variance", "probability")
    )
    if mean.ndim > 1 and len(mean) == 1:
        mean = mean[0]
    if delta is not None:
        delta = delta.ravel()
        mean = np.atleast_1d(mean)[..., None, :] * delta[:, None]
        variance = variance[..., None, :] if variance.ndim > 1 else variance
    errors = one_of("errors", settings["errors"], ("normal", "lognormal", "t"))
    if (errors == "t") != (settings["df"] is not None):
        raise ValueError("t errors need df, and df needs t errors")
    design = Design(
        mean,
        variance,
        settings["n"],
        probability=probability,
        errors=StudentT(settings["df"]) if errors == "t" else errors,
        pooled=settings["pooled"],
        fixed_counts=settings["fixed_counts"],
    )
    return design, delta


def _read_settings(file: Any) -> dict[str, Any]:
    if file is None:
        return {}
    try:
        settings = tomllib.loads(Path(file).read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{file} is not valid TOML: {error}") from None
    one_of("version", settings.pop("version", 1), _FILE_VERSIONS)
    if "checkpoint" in settings:
        if not isinstance(settings["checkpoint"], str):
            raise ValueError(f"checkpoint must be a path in quotes, got {settings['checkpoint']!r}")
        settings["checkpoint"] = Path(file).parent / settings["checkpoint"]
    return {one_of("setting", key, _DEFAULTS): value for key, value in settings.items()}


def _numbers(key: str, value: Any) -> Any:
    """An array from TOML's lists, or from the options' comma-separated text."""

    def split(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [split(part) for part in item]
        return item.split(",") if isinstance(item, str) else item

    try:
        return None if value is None else np.array(split(value), float)
    except (TypeError, ValueError):
        raise ValueError(f"{key} must be numbers, in rows of equal length; got {value!r}") from None
