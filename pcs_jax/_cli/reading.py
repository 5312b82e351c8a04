"""From a command's options to the table that it works on."""

import csv
import inspect
from collections.abc import Callable
from typing import Any

from pcs_jax._cli.delivery import pl
from pcs_jax._cli.factors import FactorRequest, declared_orders, with_positions
from pcs_jax._files.request import Request

_LISTS = ("groups", "by", "levels", "ordered", "covariates", "target", "target_labels", "methods")
_NUMBER_COLUMNS = ("y", "weights", "trials", "exposure", "mean", "se", "var", "count")


def split(names: str | None) -> list[str]:
    """A comma-separated list, in which a name that holds a comma is quoted."""
    try:
        return [name.strip() for name in next(csv.reader([names or ""], skipinitialspace=True), [])]
    except csv.Error:
        raise ValueError(f"cannot split {names!r} at its commas; quote each name") from None


def with_lists(given: dict[str, Any]) -> dict[str, Any]:
    """The options, with a list for each that takes several names, even if the command lacks it."""
    options = given | {key: split(given.get(key)) for key in _LISTS}
    return options | {"ordered": declared_orders(options["ordered"])}


def request_for(options: dict[str, Any]) -> Request:
    """What these options need from the file."""
    named = {"tab": "\t", "\\t": "\t", "space": " "}
    delimiter = named.get(options["delimiter"], options["delimiter"])
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, tab or space, got {delimiter!r}")
    numbers = [options[key] for key in _NUMBER_COLUMNS if options.get(key) is not None]
    labels = [*options["groups"], *options["by"], *options["levels"], *options["target_labels"]]
    if options.get("cluster") is not None:
        labels.append(options["cluster"])
    return FactorRequest(
        labels=[*labels, *options["ordered"]],
        factors=options["levels"],
        numbers=numbers + options["covariates"] + options["target"],
        infinite_allowed=[options[key] for key in ("se", "var") if options.get(key) is not None],
        encoding=options["encoding"],
        delimiter=delimiter,
        decimal={"point": ".", "comma": ","}.get(options["decimal"]),
        sheet=options["sheet"],
    )


def call(function: Callable[..., Any], rows: Any, options: dict[str, Any]) -> Any:
    """``function`` on the rows, with each option that it has an argument for."""
    options = options | {"target": options["target"] + options["target_labels"]}
    names = inspect.signature(function).parameters
    given = {key: options[key] for key in names if options.get(key) not in (None, [], {})}
    rows = with_positions(_with_text_dummies(rows, options), options["ordered"])
    return function(rows, **{"groups": []} | given)


def _with_text_dummies(rows: Any, options: dict[str, Any]) -> Any:
    """The rows with each column of --target-labels as text, which is what makes dummies of it."""
    schema = rows.collect_schema()
    numeric = [name for name in options["target_labels"] if schema[name].is_numeric()]
    floats = [name for name in numeric if schema[name].is_float()]
    return rows.with_columns(pl.col(floats).fill_nan(None)).cast(dict.fromkeys(numeric, pl.String))
