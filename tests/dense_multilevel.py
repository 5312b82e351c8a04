"""The multilevel models as textbooks write them, with the whole covariance of the cells."""

import numpy as np
from scipy import optimize, special


class Dense:
    """``ordered`` maps a column of ``levels`` to positions. A variance of infinity is no data."""

    def __init__(self, levels, target=None, ordered=None):
        self.target = np.ones((len(levels), 1)) if target is None else target
        self.same = [((ids[:, None] == ids) & (ids >= 0)) * 1.0 for ids in levels.T]
        self.ordered = ordered or {}
        unordered = levels[:, [k for k in range(levels.shape[1]) if k not in self.ordered]]
        self.series = (unordered[:, None] == unordered).all(-1)
        self.count = len(self.same) + 1 + len(self.ordered) + bool(self.ordered)

    def terms(self, parameters, seen):
        """Each factor's, the cells' own, each common path, and the series' paths."""
        paths = []
        for t, log_length in zip(self.ordered.values(), parameters[self.count :], strict=True):
            r = np.abs(t[:, None] - t) / (np.exp(log_length) * np.ptp(t[seen]))
            paths.append((1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r))
        own = [np.prod(paths, 0) * self.series] if paths else []
        return [*self.same, np.eye(len(seen)), *paths, *own]

    def signal(self, parameters, seen):
        return sum(x * z for x, z in zip(parameters, self.terms(parameters, seen), strict=False))

    def at(self, parameters, mean, variance):
        """Minus twice the restricted log likelihood, P, and the estimates of all cells."""
        seen = np.isfinite(variance)
        signal, x, y = self.signal(parameters, seen), self.target[seen], mean[seen]
        covariance = signal[seen][:, seen] + np.diag(variance[seen])
        inverse = np.linalg.inv(covariance)
        gram = x.T @ inverse @ x
        slopes = np.linalg.solve(gram, x.T @ inverse)
        p = inverse - inverse @ x @ slopes
        logs = [np.linalg.slogdet(matrix)[1] for matrix in (covariance, gram, x.T @ x)]
        value = logs[0] + logs[1] - logs[2] + y @ p @ y + (len(y) - len(gram)) * np.log(2 * np.pi)
        return value, p, self.target @ slopes @ y + signal[:, seen] @ p @ y

    def reml(self, mean, variance, start=None):
        """The estimates, and the variances followed by each log length scale."""
        seen = np.isfinite(variance)

        def criterion(parameters):
            value, p, _ = self.at(parameters, mean, variance)
            changes = self.terms(parameters, seen)
            for step in 1e-30j * np.eye(len(parameters))[self.count :]:
                changes.append(self.signal(parameters + step, seen).imag / 1e-30)
            left = p - np.outer(p @ mean[seen], p @ mean[seen])
            return value, np.array([(left * z[seen][:, seen]).sum() for z in changes])

        if start is None:
            start = [mean[seen].var() / self.count] * self.count + [-0.7] * len(self.ordered)
        found = optimize.minimize(
            criterion,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, None)] * self.count + [(-5, 3)] * len(self.ordered),
            options={"ftol": 0, "gtol": 1e-9},
        ).x
        return self.at(found, mean, variance)[2], found

    def pql(self, rate, size, binomial, dispersion=1):
        """The estimated rates, and the parameters."""
        link, inverse = (special.logit, special.expit) if binomial else (np.log, np.exp)
        eta, found = link((size * rate + 10 * np.average(rate, weights=size)) / (size + 10)), None
        for _ in range(200):
            mu = inverse(eta)
            weight = mu * (1 - mu) if binomial else mu
            with np.errstate(divide="ignore"):
                new, found = self.reml(
                    eta + (rate - mu) / weight, dispersion / (size * weight), found
                )
            eta, change = eta + np.clip(new - eta, -1.5, 1.5), np.abs(new - eta).max()
            if change < 1e-7:
                return inverse(eta), found
        raise AssertionError("the reference did not settle")
