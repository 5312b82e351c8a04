"""Labels as a file's own program shows them, and remarks on those that look like mistakes."""

import re
from decimal import Decimal
from typing import Any

import polars as pl

from pcs_jax._files.request import Request, folded
from pcs_jax._text.choices import one_of
from pcs_jax._text.display import quoted

TOTAL = (
    r"(?i)^((grand|sub|overall)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|average|overall)"
    r"( ?:| \(.*\))?$|\S (sub)?total$|^(合计|总计|合計|итого)$"
)


def tidy_labels(name: str, dtype: Any) -> pl.Expr:
    """The column's labels, less stray spaces. Only an empty one is missing."""
    column = pl.col(name)
    if dtype == pl.String:
        return column.str.strip_chars().str.normalize("NFC").replace("", None)
    if dtype == pl.Float32:
        # The shortest decimal that gives this float, so 0.1 and not 0.10000000149.
        return column.cast(pl.String).cast(pl.Float64)
    return column


def are_tidy(labels: pl.Series) -> bool:
    """Whether ``tidy_labels`` would leave these as they are."""
    if labels.dtype != pl.String:
        return labels.dtype != pl.Float32
    distinct = labels.unique().to_frame("label")
    return distinct.select(tidy_labels("label", pl.String)).equals(distinct)


def find_label(labels: pl.Series, typed: str) -> Any:
    """The label that ``typed`` names: as it is shown, or else as the same date, number or word."""
    shown = {str(label): label for label in labels.drop_nulls().unique(maintain_order=True)}
    alike = [text for text in shown if _loosely(text) == _loosely(typed)]
    if typed not in shown and len(alike) == 1:
        return shown[alike[0]]
    return shown[one_of(f"{labels.name} label", typed, shown)]


def _loosely(text: str) -> str | Decimal:
    if re.fullmatch(r"[+-]?\d+(\.\d*)?([eE][+-]?\d{1,3})?", text, re.ASCII):
        return Decimal(text)
    return folded(text).removesuffix(" 00:00:00").removeprefix("1899-12-31 ")


def review_labels(frame: pl.DataFrame | pl.LazyFrame, request: Request) -> None:
    """Remark on labels that are nearly the same, and on those that look like a row of totals."""
    for name, dtype in frame.collect_schema().items():
        if name not in request.labels or dtype != pl.String:
            continue
        distinct = frame.lazy().select(pl.col(name).drop_nulls()).unique()
        labels = distinct.collect(engine="streaming").to_series().sort()
        lowered = labels.str.to_lowercase()
        squeezed = lowered.str.normalize("NFKC").str.replace_all(r"[\s\p{Cf}]", "")
        for how, plain in (("case", lowered), ("case, spacing or letter forms", squeezed)):
            if len(twins := plain.filter(plain.is_duplicated())):
                pair = labels.filter(plain == twins[0])
                request.remark(
                    f"In {name}, labels that differ only in {how} are kept apart, such as "
                    f"{quoted(pair[0])} and {quoted(pair[1])}."
                )
                break
        if len(totals := labels.filter(labels.str.contains(TOTAL))):
            request.remark(
                f"In {name}, {quoted(totals[0])} was read as a label like any other. "
                "If it marks a row of totals, remove that row."
            )
