"""The compare command."""

from typing import Any

from pcs_jax._cli.delivery import Delivery
from pcs_jax._cli.reading import call, request_for, with_lists
from pcs_jax._files.read import open_table
from pcs_jax._methods.registry import resolve
from pcs_jax._tables.compare import compare
from pcs_jax._text.progress import Activity


def run_comparison(given: dict[str, Any]) -> None:
    """Read the file, and deliver each method's error on rows that were held out."""
    options = with_lists(given)
    delivery = Delivery(options, options["files"])
    # A misspelt name is reported before a long file is read.
    for name in options["methods"]:
        resolve(name)
    request = request_for(options)
    with open_table(options["files"], request) as table, Activity("Comparing"):
        result = call(compare, table.rows, options)
    delivery.send(result.tidy(), result.as_text, result.plot, [*request.remarks, *result.remarks])
