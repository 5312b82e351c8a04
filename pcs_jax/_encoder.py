"""Target encoding for scikit-learn."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pcs_jax._cells.moments import Moments, row_moments
from pcs_jax._cells.variance_rules import VARIANCE_RULES
from pcs_jax._methods.registry import resolve
from pcs_jax._system.extras import require
from pcs_jax._tables.batches import solve_ragged
from pcs_jax._tables.labels import natural_order, translate
from pcs_jax._tables.layout import Problems, Segments
from pcs_jax._text.choices import one_of

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.model_selection import KFold, StratifiedKFold, check_cv  # noqa: E402
from sklearn.utils import validation  # noqa: E402


class _Training(NamedTuple):
    places: list[np.ndarray]  # for each feature, each row's level or −1
    y: np.ndarray
    weight: np.ndarray


class ShrinkageEncoder(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replaces each label in X [n, features] with the shrunk mean of y [n] for that label.

    ``fit_transform`` is cross-fitted, so that no row's own y enters its encoding. An unseen or
    missing label gets the common mean that the others are shrunk toward. y is numeric, or has two
    classes, of which the greater counts as 1.

    Args:
        method: a name or a ``Method``.
        variance: a variance rule, as in ``fit``.
        cv: the number of folds, or a scikit-learn splitter whose test sets partition the rows.
        random_state: seeds the shuffle before the rows are cut into ``cv`` folds.

    Attributes:
        categories_: for each feature, its labels.
        encodings_: for each feature, their encodings.
        defaults_: for each feature, the encoding of any other label.
        classes_: the two classes of y, or None.
    """

    def __init__(
        self, method: Any = "eb", *, variance: str = "auto", cv: Any = 5, random_state: Any = 0
    ) -> None:
        self.method = method
        self.variance = variance
        self.cv = cv
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ShrinkageEncoder":
        """Learn the encodings from all rows.

        Weights that are all whole multiples of the smallest count as repeated rows, as is
        scikit-learn's convention. Others are relative, as in ``summarize``.
        """
        training = self._read(X, y, sample_weight)
        self._keep(self._encode(training, [np.arange(len(training.y))])[0])
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and encode each fold [n, features] with what the other folds give."""
        training = self._read(X, y, sample_weight)
        rows = np.arange(len(training.y))
        folds = list(self._splitter(training.y).split(rows, training.y))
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
        places = [translate(name, *_distinct(x), list(known)) for x, known, name in columns]
        tables = map(np.append, self.encodings_, self.defaults_)
        return np.column_stack([table[p] for table, p in zip(tables, places, strict=True)])

    def _columns(self, X: Any, reset: bool) -> list[np.ndarray]:
        if hasattr(X, "columns") and hasattr(X, "shape") and all(X.shape):
            # Column by column, or labels would be converted to one common type.
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
            if hasattr(X, "iloc"):
                return [X.iloc[:, k].to_numpy() for k in range(X.shape[1])]
            return [np.asarray(X[name]) for name in getattr(X, "column_names", X.columns)]
        X = np.array(X, object) if isinstance(X, list) else X
        return list(
            validation.validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False).T
        )

    def _read(self, X: Any, y: Any, sample_weight: Any) -> _Training:
        if y is None:
            raise ValueError("ShrinkageEncoder requires y to be passed, but the target y is None")
        columns = self._columns(X, reset=True)
        y = validation.column_or_1d(y, warn=True)
        validation.check_consistent_length(columns[0], y)
        validation.assert_all_finite(y, input_name="y")
        text = y.dtype.kind in "US" or (y.dtype == object and any(isinstance(v, str) for v in y))
        classes = np.unique(y)
        if text and len(classes) != 2:
            raise ValueError(f"y must be numeric or have two classes, but has {len(classes)}")
        self.classes_ = classes if len(classes) == 2 and (text or y.dtype.kind != "f") else None
        y = (y if self.classes_ is None else y == classes[1]).astype(float)

        weight = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        if weight.shape != y.shape or not (np.isfinite(weight) & (weight >= 0)).all():
            raise ValueError(f"sample_weight must be {len(y)} finite numbers that are not negative")
        if not weight.any():
            raise ValueError("sample_weight is zero in every row")
        places, labels = zip(*map(_distinct, columns), strict=True)
        self.categories_ = [np.array(known, object) for known in labels]
        return _Training(list(places), y, weight / weight[weight > 0].min())

    def _splitter(self, y: np.ndarray) -> Any:
        if not isinstance(self.cv, int):
            return check_cv(self.cv)
        stratify = self.classes_ is not None and min(y.sum(), (1 - y).sum()) >= self.cv
        kind = StratifiedKFold if stratify else KFold
        return kind(self.cv, shuffle=True, random_state=self.random_state)

    def _encode(self, training: _Training, subsets: list[np.ndarray]) -> list[list[np.ndarray]]:
        """For each subset of rows and each feature, the levels' encodings and then the default."""
        method = resolve(self.method)
        rule = one_of("variance", self.variance, ("auto", *VARIANCE_RULES))
        sizes = [max(len(known), 1) for known in self.categories_]
        parts, averages = [], []
        for rows in subsets:
            rows = rows[training.weight[rows] > 0]
            if not len(rows):
                raise ValueError("a training fold has no row of positive weight")
            for places, size in zip(training.places, sizes, strict=True):
                parts.append(_moments(training, rows[places[rows] >= 0], places, size))
                averages.append(np.average(training.y[rows], weights=training.weight[rows]))
        problems = Problems(np.tile(sizes, len(subsets)))
        moments = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        rule = method.default_variance if rule == "auto" else rule
        found, _ = solve_ragged(moments, problems, method, rule=rule)

        # A feature with one row for each label says nothing that generalises.
        default = np.where(
            np.isnan(found.fitted[problems.starts]), averages, found.fitted[problems.starts]
        )
        estimate = np.where(np.isnan(found.estimate), problems.to_rows(default), found.estimate)
        tables = list(map(np.append, np.split(estimate, problems.starts[1:]), default))
        return [tables[i : i + len(sizes)] for i in range(0, len(tables), len(sizes))]

    def _keep(self, tables: list[np.ndarray]) -> None:
        self.encodings_ = [
            table[: len(known)] for table, known in zip(tables, self.categories_, strict=True)
        ]
        self.defaults_ = np.array([table[-1] for table in tables])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags


def _distinct(column: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Each row's place, or −1 if it is missing, in a list of the labels."""
    if column.dtype == object:
        first_seen: dict[Any, int] = {}
        try:
            places = np.array([first_seen.setdefault(label, len(first_seen)) for label in column])
        except TypeError as error:
            raise TypeError(f"each argument must be a string or a number: {error}") from None
        labels = list(first_seen)
    else:
        unique, places = np.unique(column, return_inverse=True)
        labels = list(unique) if column.dtype.kind in "mM" else unique.tolist()
    codes, order = natural_order(places, labels)
    return codes.values, [labels[i] for i in order]


def _moments(training: _Training, rows: np.ndarray, places: np.ndarray, size: int) -> Moments:
    levels, y, weight = Segments(places[rows], size), training.y[rows], training.weight[rows]
    repeats = np.allclose(training.weight, np.round(training.weight), rtol=1e-9, atol=0)
    moments = row_moments(y, weight, levels)
    if not repeats:
        return moments
    spread = levels.sum(weight * (y - levels.to_rows(moments.mean)) ** 2)
    return Moments(
        levels.sum(np.round(weight)), moments.mean, np.where(moments.spread > 0, spread, 0)
    )
