"""The fit and fit-summary commands."""

from typing import Any

from pcs_jax._cli.delivery import Delivery, frame_as_text
from pcs_jax._cli.reading import call, request_for, split, with_lists
from pcs_jax._files.labels import are_tidy, find_label, review_labels
from pcs_jax._files.read import Table, open_table
from pcs_jax._files.request import Request
from pcs_jax._methods.registry import resolve
from pcs_jax._tables.fit import fit
from pcs_jax._tables.fit_summary import fit_summary
from pcs_jax._tables.results import report
from pcs_jax._tables.results.fit import Fit
from pcs_jax._text.choices import one_of
from pcs_jax._text.progress import Activity


def run_fit(command: str, given: dict[str, Any]) -> None:
    """Read the file, fit, and deliver the cells or their difference in differences."""
    options = with_lists(given)
    delivery = Delivery(options, options["files"])
    options["method"] = resolve(options["method"])
    choices = _did_choices(options)
    request = request_for(options)
    with open_table(options["files"], request) as table, Activity("Fitting"):
        if command == "fit_summary" or options["covariates"]:
            table = Table(table.collect(request))
        result = _fit_tidy_labels(command, table, options, request)
        keys = _keys(result, options)
        sides = [{name: find_label(keys[name], label)} for name, label in choices]
        effect = result.did(*sides) if sides else None

    remarks = [*request.remarks, *result.remarks]
    if effect is None:
        text = lambda: report.as_text(result._found, limit=None)  # noqa: E731
        delivery.send(result.tidy(), text, result.plot, remarks)
        return
    remarks = [line for line in remarks if not line.startswith("lower and upper")]
    remarks.append(
        f"The {100 * options['level']:g}% interval and two-sided t test are those of raw."
    )
    delivery.send(effect, lambda: frame_as_text(effect), result.plot, remarks)


def _did_choices(options: dict[str, Any]) -> list[tuple[str, str]]:
    """The column and label of the treated, then of the time after."""
    if options["did"] is None:
        return []
    choices = [item.partition("=") for item in split(options["did"])]
    if len(choices) != 2 or not all(sign for _, sign, _ in choices):
        raise ValueError("--did takes the treated label, then the later one: state=NJ,period=after")
    return [(one_of("--did column", name, options["groups"]), label) for name, _, label in choices]


def _fit_tidy_labels(command: str, table: Table, options: dict[str, Any], request: Request) -> Fit:
    """Trimming every row's label takes longer than the fit, and stored labels seldom need it.

    So rows that are still unread are fitted as they are, and again only if a label is not tidy.
    """
    function = fit if command == "fit" else fit_summary
    if table.stored is None:
        return call(function, table.rows, options)
    names = options["by"] + options["groups"]
    try:
        result = call(function, table.with_untrimmed(names), options)
        tidy = all(map(are_tidy, _keys(result, options)))
    except ValueError:
        if table.are_tidy(names):
            raise
        tidy = False
    if not tidy:
        result = call(function, table.rows, options)
    review_labels(_keys(result, options), request)
    return result


def _keys(result: Fit, options: dict[str, Any]) -> Any:
    """Each cell's labels, under the names that were given for them."""
    names = options["by"] + options["groups"]
    keys = result.tidy()[:, : len(names)]
    keys.columns = names
    return keys
