"""What a forecaster leaves predictable in its one-step errors.

For each series and step, error = slopes · signals + lags · (the path's earlier errors) + innovation. The lags shape
the region. The slopes move its centre, and are kept only for series where that has clearly paid on held-out rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....arguments import Array
from ....geometry.triangular import inverse

MAX_LAGS = 6  # the forecaster has used the rest of the past itself
N_FEEDBACK = 2  # the terms of `_feedback`
FOLDS = 5
HUBER = 3.0  # in typical errors; a row further out is weighed down
EVIDENCE = 2.0  # standard errors by which the corrected centre must beat the forecast
STRETCHES = 8  # of time, whose gains give the standard error of that over whole paths
STEP_AXIS = 1
SERIES_AXIS = 2
# A coefficient is a sum of four ridge fits, each to what the one before left. Their penalties are numbers of rows
# that say "no effect": for the previous error, which is what most models leave, and for all else.
PENALTIES = {
    (STEP_AXIS, SERIES_AXIS): (3.0, 40.0),  # one fit for all
    (STEP_AXIS,): (30.0, 60.0),  # one a series
    (SERIES_AXIS,): (100.0, 100.0),  # one a step
    (): (200.0, 200.0),  # one for each step of each series
}


@dataclass(frozen=True, eq=False)
class Correction:
    slopes: Array  # (horizon, k, signals)
    lags: Array  # (horizon, k, lags), the previous step first
    feedback: Array  # (horizon, k, 2): on the terms of `_feedback`, which mend a propagation that is not linear

    def drift(self, signals: list[Array], steps: int) -> Array:
        """Return the part (paths, steps, k) of each step's error that the signals explain."""
        return np.asarray(sum(signal[:, :steps] * self.slopes[:steps, :, i] for i, signal in enumerate(signals)))

    def innovations(self, signals: list[Array], errors: Array, residuals: Array) -> Array:
        """Return what is left of the errors (paths, steps, k) of the first steps."""
        steps = errors.shape[1]
        left = errors - self.drift(signals, steps)
        known = np.where(np.isnan(errors), 0, errors)
        for lag in range(1, min(self.lags.shape[2] + 1, steps)):
            left[:, lag:] -= known[:, :-lag] * self.lags[lag:steps, :, lag - 1]
        return left - np.einsum("cnhk,hkc->nhk", _feedback(errors, residuals), self.feedback[:steps])

    def matrix(self, propagation: Array) -> Array:
        """Return the unit lower-triangular matrix that turns a flattened path of innovations into residuals."""
        horizon, k, _ = self.lags.shape
        d = horizon * k
        if not d:
            return propagation
        # Column by column, `propagation` holds the residuals of a unit error, and so the innovations follow.
        errors = np.eye(d).reshape(d, horizon, k)
        to_innovations = self.innovations([], errors, propagation.T.reshape(errors.shape)).reshape(d, d).T
        return propagation @ inverse(np.ascontiguousarray(to_innovations))


class CorrectionFit:
    """The regressions' sums of squares by fold, from which any of their variants is solved at little cost.

    Args:
        signals: Each (paths, horizon or 1, k), the latest error first.
        errors: (paths, horizon, k), NaN where unknown.
        sizes: Their rough sizes, of the same shape.
        ticks: The time of each step, (paths, horizon). Folds are stretches of time, so none sees its own errors.
    """

    def __init__(self, signals: list[Array], errors: Array, residuals: Array, sizes: Array, ticks: Array) -> None:
        n, self.horizon, self.k = errors.shape
        self.n_lags = max(1, min(MAX_LAGS, self.horizon - 1))
        self.first_signal = self.n_lags + N_FEEDBACK  # among the columns of `_design`
        self.signals = [np.ascontiguousarray(signal.transpose(1, 2, 0)) for signal in signals]
        self.errors = np.ascontiguousarray(errors.transpose(1, 2, 0))
        self.feedback = np.ascontiguousarray(_feedback(errors, residuals).transpose(2, 3, 0, 1))
        self.known = ~np.isnan(self.errors)
        self.errors[~self.known] = 0
        self.precision = np.where(self.known, 1 / sizes.transpose(1, 2, 0), 0)
        seen = np.unique(ticks[self.known.any(axis=1).T])
        cuts = seen[np.arange(1, FOLDS) * len(seen) // FOLDS]
        self.edges = [np.r_[0, np.searchsorted(ticks[:, step], cuts), n] for step in range(self.horizon)]
        self.repeats = max(1.0, self.known.any(axis=1).sum() / len(seen))  # how many paths hold each tick
        self.is_consecutive = bool(signals) and self.repeats > self.horizon / 2 and np.median(np.diff(ticks[:, 0])) == 1
        # Rows are weighed by the size of their error, and then again by what a first fit leaves of it.
        self.grams = self._grams(None)
        first_fit = self._solve(self.grams.sum(axis=0, keepdims=True), np.ones(self.k, dtype=bool))[0]
        self.grams = self._grams(first_fit)

    def result(self, moved: Array) -> tuple[Correction, Array, Array]:
        """Return the correction that moves these series' centres, and its held-out innovations and drift."""
        total = self.grams.sum(axis=0, keepdims=True)
        *by_fold, whole = self._solve(np.concatenate([total - self.grams, total]), moved)
        innovations = np.empty(self.errors.shape)
        shifts = np.zeros(self.errors.shape)
        for step, edges in enumerate(self.edges):
            design = self._design(step)
            skip = self.first_signal if step else 0  # at the first step, every column is known at the origin
            for coefficients, (start, stop) in zip(by_fold, pairwise(edges), strict=True):
                rows = slice(start, stop)
                own = coefficients[step]
                fitted = (own[:, None] @ design[:, :-1, rows])[:, 0]
                innovations[step, :, rows] = design[:, -1, rows] - fitted
                shifts[step, :, rows] = (own[:, None, skip:] @ design[:, skip:-1, rows])[:, 0]
        innovations[~self.known] = np.nan
        shifts *= moved[:, None]
        lags = whole[..., : self.n_lags].copy()
        slopes = whole[..., self.first_signal :].copy()
        if self.is_consecutive:
            slopes[0, :, 0] = lags[0, :, 0]
        lags[0] = 0
        feedback = whole[..., self.n_lags : self.first_signal]
        correction = Correction(slopes, lags[..., : self.horizon - 1], feedback)
        return correction, innovations.transpose(2, 0, 1), shifts.transpose(2, 0, 1)

    def _design(self, step: int) -> Array:
        """Return (k, columns, paths): the lags, the two feedback terms, the signals, and last the error itself."""
        design = np.zeros((self.k, self.first_signal + len(self.signals) + 1, self.errors.shape[2]))
        for lag in range(1, min(self.n_lags, step) + 1):
            design[:, lag - 1] = self.errors[step - lag]
        design[:, self.n_lags : self.first_signal] = self.feedback[step]
        for i, signal in enumerate(self.signals):
            design[:, self.first_signal + i] = signal[min(step, len(signal) - 1)]
        if step == 0 and self.is_consecutive:  # the latest error is then the first step's previous one
            design[:, [0, self.first_signal]] = design[:, [self.first_signal, 0]]
        design[:, -1] = self.errors[step]
        return design

    def _grams(self, coefficients: Array | None) -> Array:
        """Return (folds, horizon, k, columns, columns), with far rows weighed down."""
        grams = []
        for step, edges in enumerate(self.edges):
            design = self._design(step)
            design *= self.precision[step][:, None]
            left = design[:, -1]
            if coefficients is not None:
                left = left - (coefficients[step][:, None] @ design[:, :-1])[:, 0]
            leverage = np.abs(design[:, : self.n_lags]).max(axis=1)
            weights = _huber(np.abs(left), self.known[step]) * _huber(leverage, self.known[step]) ** 2
            design *= np.sqrt(weights)[:, None]
            parts = [design[:, :, start:stop] for start, stop in pairwise(edges)]
            grams.append([part @ part.swapaxes(1, 2) for part in parts])
        return np.array(grams).swapaxes(0, 1)

    def _solve(self, grams: Array, moved: Array) -> Array:
        """Return coefficients (fits, horizon, k, columns) for each set of sums."""
        n_columns = grams.shape[-1] - 1
        allowed = np.ones((self.horizon, self.k, n_columns))
        allowed[:, ~moved, self.first_signal :] = 0
        allowed[0, ~moved] = 0
        squares = grams[..., :-1, :-1] * (allowed[..., None] * allowed[..., None, :])
        moments = grams[..., :-1, -1:] * allowed[..., None]
        rows = np.maximum(self.known.sum(axis=2), 1)[..., None]
        one_row = np.diagonal(self.grams.sum(axis=0), axis1=-2, axis2=-1)[None, ..., :-1] / rows + 1e-9
        coefficients = np.zeros(moments.shape)
        for axes, (first, others) in PENALTIES.items():
            penalty = np.r_[first, np.full(n_columns - 1, others)] * one_row.mean(axis=axes, keepdims=True)
            if STEP_AXIS in axes:
                penalty *= self.repeats
            ridge = squares.sum(axis=axes, keepdims=True) + penalty[..., None] * np.eye(n_columns)
            left = (moments - squares @ coefficients).sum(axis=axes, keepdims=True)
            coefficients += np.linalg.solve(ridge, left)
        return coefficients[..., 0] * allowed


def has_paid(residuals: Array, shifts: Array, sizes: Array) -> Array:
    """Return for each series whether held-out `shifts` clearly cut its errors, at the first step and over whole paths.

    Paths overlap and a gain may come in one stretch, so their gains are compared between stretches of time.
    """
    gains = np.abs(residuals) - np.abs(residuals - shifts)
    known = ~np.isnan(gains)
    gains = np.where(known, gains, 0)
    first = np.where(known[:, 0], gains[:, 0] / sizes[:, 0], 0)
    pays_first = first.sum(axis=0) > EVIDENCE * np.sqrt(known[:, 0].sum(axis=0)) * first.std(axis=0)
    by_stretch = np.array([part.sum(axis=(0, 1)) for part in np.array_split(gains, min(len(gains), STRETCHES))])
    standard_error = by_stretch.std(axis=0, ddof=1) / np.sqrt(len(by_stretch))
    return pays_first & (by_stretch.mean(axis=0) > standard_error)


def _feedback(errors: Array, residuals: Array) -> Array:
    """Return (2, paths, steps, k): how far the model would have revised each step by then, and the residual before."""
    feedback = np.zeros((N_FEEDBACK, *errors.shape))
    feedback[0] = residuals - errors
    feedback[1, :, 1:] = residuals[:, :-1]
    feedback[np.isnan(feedback)] = 0
    return feedback


def _huber(sizes: Array, known: Array) -> Array:
    """Return the factors that bring far `sizes` (k, n) down to a few typical ones."""
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    typical = np.minimum(sizes, 10).sum(axis=1, keepdims=True) / counts + 1e-12
    return np.minimum(1, HUBER * typical / (sizes + 1e-300))
