"""The fit and fit-summary commands."""

import csv
from typing import Any

from pcs_jax._cli.delivery import Delivery, frame_as_text
from pcs_jax._files.read import read_table
from pcs_jax._files.request import Request
from pcs_jax._methods.registry import resolve
from pcs_jax._tables import report
from pcs_jax._tables.fit import fit
from pcs_jax._tables.fit_summary import fit_summary
from pcs_jax._text.choices import one_of
from pcs_jax._text.display import printable

_LISTS = ("groups", "by", "covariates", "target", "target_labels")
_NUMBER_COLUMNS = ("y", "weights", "mean", "se", "var", "count")
_PASSED_ON = (
    *_NUMBER_COLUMNS,
    "groups",
    "by",
    "cluster",
    "covariates",
    "target",
    "method",
    "variance",
    "level",
)


def run_fit(command: str, given: dict[str, Any]) -> None:
    """Read the file, fit, and deliver the cells or their difference in differences."""
    options: dict[str, Any] = given | {key: _split(given[key]) for key in _LISTS if key in given}
    delivery = Delivery(options, [options["file"]])
    options["method"] = resolve(options["method"])
    choices = [item.partition("=") for item in _split(options["did"])]
    if options["did"] is not None and (
        len(choices) != 2 or not all(sign for _, sign, _ in choices)
    ):
        raise ValueError("--did takes the treated label, then the later one: state=NJ,period=after")

    request = _request(options)
    data = read_table(options["file"], request)
    options["target"] += options["target_labels"]
    for name in options["target_labels"]:
        if data[name].dtype.is_numeric():
            data = data.cast({name: str})
    arguments = {key: options[key] for key in _PASSED_ON if key in options}
    result = (fit if command == "fit" else fit_summary)(data, **arguments)

    remarks = [*map(printable, request.remarks), *result.remarks]
    if not choices:
        table = lambda: report.as_text(result._found, limit=None)  # noqa: E731
        delivery.send(result.tidy(), table, result.plot, remarks)
        return
    sides = []
    for name, _, label in choices:
        labels = {
            str(x): x
            for x in data[one_of("--did column", name, options["groups"])].drop_nulls().unique()
        }
        sides.append({name: labels[one_of(f"{name} label", label, sorted(labels))]})
    effect = result.did(*sides)
    remarks = [line for line in remarks if not line.startswith("lower and upper")]
    remarks.append(
        f"The {100 * options['level']:g}% interval and two-sided t test are those of raw."
    )
    delivery.send(effect, lambda: frame_as_text(effect), result.plot, remarks)


def _split(names: str | None) -> list[str]:
    """A comma-separated list, in which a name that holds a comma is quoted."""
    return [name.strip() for name in next(csv.reader([names or ""], skipinitialspace=True), [])]


def _request(options: dict[str, Any]) -> Request:
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options["delimiter"], options["delimiter"])
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character or tab, got {delimiter!r}")
    numbers = [options[key] for key in _NUMBER_COLUMNS if options.get(key) is not None]
    labels = [*options["groups"], *options["by"], *options["target_labels"]]
    return Request(
        labels=labels + ([] if options.get("cluster") is None else [options["cluster"]]),
        numbers=numbers + options.get("covariates", []) + options["target"],
        infinite_allowed=[options.get("se", ""), options.get("var", "")],
        encoding=options["encoding"],
        delimiter=delimiter,
        decimal={"point": ".", "comma": ","}.get(options["decimal"]),
        sheet=options["sheet"],
    )
