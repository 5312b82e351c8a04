"""Target encoding for scikit-learn."""

import dataclasses
import numbers
import warnings
from typing import Any, ClassVar, NamedTuple, cast

import narwhals as nw
import numpy as np

from pcs_jax._methods.registry import resolve
from pcs_jax._pickles.stored import Stored
from pcs_jax._protocol.method import Method
from pcs_jax._system.extras import require
from pcs_jax._tables.labels.codes import (
    Codes,
    Column,
    array_labels,
    densify,
    distinct_labels,
    natural_order,
)
from pcs_jax._tables.labels.frames import as_frame
from pcs_jax._tables.labels.layout import Problems, Segments, TableLayout
from pcs_jax._tables.labels.matching import INSTANT, kinds_of, nanoseconds, translate
from pcs_jax._tables.model.estimation import estimate
from pcs_jax._tables.options import Columns, Options
from pcs_jax._tables.read.reading import Reading
from pcs_jax._tables.read.statistics import CellStatistics, cell_statistics, combined
from pcs_jax._tables.results.prediction import predict_cells
from pcs_jax._text.choices import one_of
from pcs_jax._text.names import MethodName, VarianceRule

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, check_cv  # noqa: E402
from sklearn.utils import validation  # noqa: E402


class _Training(NamedTuple):
    places: list[np.ndarray]  # for each feature, each row's level or −1
    y: np.ndarray
    weight: np.ndarray
    repeated: bool  # whether a weight is a number of rows


class _LabelLayout(TableLayout):
    """A layout whose keys are an array of labels, so that it needs no data-frame library."""

    def describe_cell(self, cell: int | np.integer) -> str:
        return f"the label is {self.keys[int(cell)]!r:.200}"


class ShrinkageEncoder(Stored, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replaces each label in X [n, features] with the shrunk mean of y [n] for that label.

    ``fit_transform`` is cross-fitted, so that no row's own y enters its encoding. An unseen or
    missing label gets the common mean that the others are shrunk toward, or under ``eb_trend`` the
    trend at the rarest label's size. y is numeric, or has two classes, of which the greater counts
    as 1. Rows where y is masked are left out.

    Args:
        method: a name or a ``Method``, as in ``fit``.
        variance: a variance rule, as in ``fit``.
        cv: the number of folds, or a scikit-learn splitter whose test sets partition the rows.
        random_state: seeds the shuffle before the rows are cut into ``cv`` folds.
        weight_type: ``"frequency"`` counts a sample weight as repeated rows, and ``"relative"``
            reads it as ``fit`` does. ``"auto"`` is the first if all are whole numbers.

    Attributes:
        categories_: for each feature, its labels.
        encodings_: for each feature, their encodings.
        defaults_: for each feature, the encoding of any other label.
        classes_: the two classes of y, or None.

    Example:
        >>> import pcs_jax as pcs
        >>> shop = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"], ["d"], ["d"]]
        >>> encoder = pcs.ShrinkageEncoder("pcs").fit(shop, [1.0, 3, 2, 6, 5, 7, 2, 4])
        >>> encoder.transform([["a"], ["new"]]).round(2).tolist()
        [[2.17], [3.69]]
    """

    # With metadata routing on, a pipeline's groups reach the folds without being asked for.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        method: MethodName | Method = "eb",
        *,
        variance: VarianceRule = "auto",
        cv: Any = 5,
        random_state: Any = 0,
        weight_type: str = "auto",
    ) -> None:
        self.method = method
        self.variance = variance
        self.cv = cv
        self.random_state = random_state
        self.weight_type = weight_type

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> "ShrinkageEncoder":
        """Learn the encodings from all rows. ``groups`` matter only to ``fit_transform``."""
        training = self._read(X, y, sample_weight)
        self._keep(self._encode(training, [np.arange(len(training.y))])[0])
        return self

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, groups: Any = None
    ) -> np.ndarray:
        """Fit, and encode each fold [n, features] with what the other folds give.

        Rows with the same label in ``groups`` [n] stay in one fold.
        """
        training = self._read(X, y, sample_weight)
        rows = np.arange(len(training.y))
        folds = self._folds(training.y, groups)
        if not np.array_equal(np.sort(np.concatenate([test for _, test in folds])), rows):
            raise ValueError("cv must put each row in exactly one test fold")
        whole, *partial = self._encode(training, [rows, *(train for train, _ in folds)])
        self._keep(whole)
        result = np.empty((len(rows), self.n_features_in_))
        for (_, test), tables in zip(folds, partial, strict=True):
            for k, table in enumerate(tables):
                result[test, k] = table[training.places[k][test]]
        return result

    def transform(self, X: Any) -> np.ndarray:
        """Encode X [n, features] with what all the training rows gave."""
        validation.check_is_fitted(self)
        columns = zip(
            self._columns(X, reset=False),
            self.categories_,
            self.get_feature_names_out(),
            strict=True,
        )
        places = [self._places(name, x, list(known)) for x, known, name in columns]
        tables = map(np.append, self.encodings_, self.defaults_)
        return np.column_stack([table[p] for table, p in zip(tables, places, strict=True)])

    def _places(self, name: str, column: Column, known: list[Any]) -> np.ndarray:
        places, labels = column
        stored_in_utc = not self._keeps_zones and known and isinstance(known[0], np.datetime64)
        if stored_in_utc and kinds_of(labels) == {INSTANT}:
            # Only an encoder pickled by the first release has such times.
            labels = [np.datetime64(nanoseconds(label), "ns") for label in labels]
        return translate(name, places, labels, known)

    def _columns(self, X: Any, reset: bool) -> list[Column]:
        if not nw.dependencies.is_into_dataframe(X) and isinstance(
            nw.from_native(X, pass_through=True), nw.LazyFrame
        ):
            as_frame(X)  # This refuses it by name.
        if hasattr(X, "columns") and hasattr(X, "shape") and all(X.shape):
            # Column by column, or labels would be converted to one common type.
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
            series = list(as_frame(X).iter_columns())[: X.shape[1]]
            return list(map(distinct_labels, series))
        masked = np.ma.getmaskarray(X) if np.ma.isMaskedArray(X) else None
        X = np.array(X, object) if isinstance(X, list) else X
        X = validation.validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        return list(map(array_labels, X.T if masked is None else np.ma.array(X, mask=masked).T))

    def _read(self, X: Any, y: Any, sample_weight: Any) -> _Training:
        if y is None:
            raise ValueError("ShrinkageEncoder requires y to be passed, but the target y is None")
        kind = one_of("weight_type", self.weight_type, ("auto", "frequency", "relative"))
        columns = self._columns(X, reset=True)
        y, known = self._outcome(y)
        validation.check_consistent_length(columns[0][0], y)
        weight = _weights(sample_weight, known)
        whole = bool((weight == np.rint(weight)).all())

        ordered = [natural_order(places, labels) for places, labels in columns]
        self.categories_ = [
            np.fromiter((labels[i] for i in order), object, len(order))
            for (_, labels), (_, order) in zip(columns, ordered, strict=True)
        ]
        self._keeps_zones = True
        places = [codes.values for codes, _ in ordered]
        return _Training(places, y, weight, whole if kind == "auto" else kind == "frequency")

    def _outcome(self, given: Any) -> tuple[np.ndarray, np.ndarray]:
        """y as numbers, and where it is not masked. Sets ``classes_``."""
        y = validation.column_or_1d(given, warn=True)
        known = np.ones(len(y), bool)
        if np.ma.is_masked(given):
            known = ~np.ma.getmaskarray(given).ravel()
            if not known.any():
                raise ValueError("y is masked in every row")
            y = np.where(known, y, y[known.argmax()])
        validation.assert_all_finite(y, input_name="y")
        text = y.dtype.kind in "US" or (y.dtype == object and any(isinstance(v, str) for v in y))
        classes = np.unique(y)
        declared = str(getattr(given, "dtype", "")).startswith(("category", "Categorical", "Enum"))
        if (text and len(classes) != 2) or (declared and len(classes) > 2):
            raise ValueError(f"y must be numeric or have two classes, but has {len(classes)}")
        if y.dtype.kind in "iu" and len(classes) > 2:
            warnings.warn(
                f"y has {len(classes)} whole values, which are averaged as numbers. If they are "
                "classes, encode each against the rest; if not, pass y as floats",
                stacklevel=2,
            )
        self.classes_ = classes if len(classes) == 2 and (text or y.dtype.kind != "f") else None
        return (y if self.classes_ is None else y == classes[1]).astype(float), known

    def _folds(self, y: np.ndarray, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        if groups is not None:
            groups = _group_codes(groups, len(y))
        if not isinstance(self.cv, numbers.Integral):
            return list(check_cv(self.cv).split(y, y, groups))
        if groups is not None:
            kind = GroupKFold
        elif self.classes_ is not None and min(y.sum(), (1 - y).sum()) >= self.cv:
            kind = StratifiedKFold
        else:
            kind = KFold
        splitter = kind(int(self.cv), shuffle=True, random_state=self.random_state)
        return list(splitter.split(y, y, groups))

    def _encode(self, training: _Training, subsets: list[np.ndarray]) -> list[list[np.ndarray]]:
        """For each subset of rows and each feature, the levels' encodings and then the default."""
        options = Options(
            columns=Columns(y="y"), method=resolve(self.method), level=None, variance=self.variance
        )
        if options.method.accepts_levels:
            raise ValueError("the encoder takes each feature alone, so it has no levels; use eb")
        tables, parts, waiting, labels = [], [], [], []
        for rows in subsets:
            rows = rows[training.weight[rows] > 0]
            if not len(rows):
                raise ValueError("a training fold has no row of positive weight")
            average = np.average(training.y[rows], weights=training.weight[rows])
            for places, known in zip(training.places, self.categories_, strict=True):
                tables.append(np.full(len(known) + 1, average))
                part = _statistics(training, rows[places[rows] >= 0], places, len(known))
                # A feature with one row for each label says nothing that generalises.
                if part is not None and part.count.max() > 1:
                    parts.append(part)
                    waiting.append(tables[-1])
                    labels.append(known)
        if parts:
            for table, found in zip(waiting, _shrink(parts, labels, options), strict=True):
                table[:] = found
        width = len(self.categories_)
        return [tables[i : i + width] for i in range(0, len(tables), width)]

    def _keep(self, tables: list[np.ndarray]) -> None:
        self.encodings_ = [
            table[: len(known)] for table, known in zip(tables, self.categories_, strict=True)
        ]
        self.defaults_ = np.array([table[-1] for table in tables])

    def __getstate__(self) -> dict[str, Any]:
        # Labels in a list are made plain, where those in an array are not.
        state = super().__getstate__()
        return state | {key: list(map(list, state[key])) for key in state.keys() & {"categories_"}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "categories_"):
            self.categories_ = [np.fromiter(x, object, len(x)) for x in self.categories_]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags


def _weights(sample_weight: Any, known: np.ndarray) -> np.ndarray:
    """Each row's weight, which is 0 where it or y is masked."""
    weight = np.ones(len(known))
    if sample_weight is not None:
        weight = np.where(np.ma.getmask(sample_weight), 0, np.asarray(sample_weight, float))
    if weight.shape != known.shape or not (np.isfinite(weight) & (weight >= 0)).all():
        raise ValueError(f"sample_weight must be {len(known)} finite numbers that are not negative")
    if not weight[known].any():
        raise ValueError("sample_weight is zero in every row")
    return weight * known


def _group_codes(groups: Any, rows: int) -> np.ndarray:
    column = nw.from_native(groups, series_only=True, pass_through=True)
    if not isinstance(column, nw.Series):
        column = np.asanyarray(groups, object if isinstance(groups, list) else None)
    if column.shape != (rows,):
        raise ValueError(f"groups must have a label for each of {rows} rows, got {column.shape}")
    codes, _ = distinct_labels(column) if isinstance(column, nw.Series) else array_labels(column)
    if (codes < 0).any():
        raise ValueError(f"groups has no label in row {codes.argmin()} (counting from 0)")
    return codes


def _statistics(
    training: _Training, rows: np.ndarray, places: np.ndarray, size: int
) -> CellStatistics | None:
    """The sums of these rows for each of ``size`` labels, which need not all occur in them."""
    if not len(rows):
        return None
    index, example = densify(Codes(places[rows], size))
    cells, weight = Segments(index, len(example)), training.weight[rows]
    unweighted = training.repeated and (weight == 1).all()
    sums = cell_statistics(training.y[rows], cells, weight=None if unweighted else weight)
    if training.repeated:
        sums = dataclasses.replace(sums, count=cells.sum(weight), weighted=None)

    def spread_out(column: np.ndarray) -> np.ndarray:
        whole = np.zeros(size, column.dtype)
        whole[places[rows[example]]] = column
        return whole

    return combined(spread_out, sums)


def _shrink(
    parts: list[CellStatistics], labels: list[np.ndarray], options: Options
) -> list[np.ndarray]:
    """For each part, as ``fit`` finds them, its labels' encodings and then that of any other."""
    problems = Problems(np.array([len(known) for known in labels]))
    layout = _LabelLayout(cast(Any, np.concatenate(labels)), by=[], groups=[], problems=problems)
    statistics = combined(lambda *columns: np.concatenate(columns), *parts)
    own, other = predict_cells(estimate(Reading(statistics=statistics, layout=layout), options))
    return list(map(np.append, np.split(own, problems.starts[1:]), other))
