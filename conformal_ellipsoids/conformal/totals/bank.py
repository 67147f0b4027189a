"""The totals' own past errors: they correct what the series imply, and calibrate every claim."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...arguments import Array
from ...geometry.batch import EllipsoidBatch
from ...geometry.triangular import row_norms
from ...inputs.panel import id_hashes
from ..bank import Bank, Outcomes
from ..margins import Margins
from ..own_quantiles import PATIENCE
from ..radius.replay import HINDCAST, Schedule
from ..radius.tracker import Tracker
from ..record import Record
from ..simulation import SIMULATED_PATHS
from .sums import TAIL_WEIGHT, Sums

MEAN_SIZE = 0.77  # of an error of deviation 1, between the normal law's 0.80 and a Student-t's
OUTLIER = 6.0  # times a grouping's typical error; none counts for more
HALF_LIFE = 12.0  # in rounds
# How many rounds the series' own word is worth, on a grouping's bias and size; and a grouping's, on those of a total.
GROUPING_ROUNDS = 5.0
TOTAL_ROUNDS = 12.0
LASTING = 0.3  # the share of a total's variance that is taken to last over its whole path, beyond what a series' does
HINDCAST_FOLDS = 12


@dataclass(frozen=True, eq=False)
class TotalsRecord:
    """Totals whose truth is in, oldest first. Their `groups` are the groupings."""

    issued: Record
    labels: Array  # (n,): a hash of each one's label
    errors: Array  # (n, d): in the spreads that their series implied

    def take(self, rows: Array | slice) -> TotalsRecord:
        return TotalsRecord(self.issued.take(rows), self.labels[rows], self.errors[rows])

    def joined(self, later: TotalsRecord) -> TotalsRecord:
        labels = np.r_[self.labels, later.labels]
        return TotalsRecord(self.issued.joined(later.issued), labels, np.concatenate([self.errors, later.errors]))


class Errors(NamedTuple):
    """Some totals' errors (n, d), in the spreads that their series implied."""

    values: Array
    groupings: Array
    labels: Array
    rounds: Array

    @classmethod
    def of(cls, sums: Sums, rounds: Array) -> Errors:
        implied = sums.margins()
        values = (sums.truth - implied.center) / implied.spreads
        return cls(values, sums.keys["grouping"].to_numpy(), label_hashes(sums), rounds)

    @property
    def known(self) -> Array:
        """The rows of which any value is known."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))

    def take(self, rows: Array) -> Errors:
        return Errors(*(part[rows] for part in self))


def label_hashes(sums: Sums) -> Array:
    return id_hashes(pd.Index(sums.keys["label"].astype(str)))


def corrected(sums: Sums, past: Errors) -> Margins:
    """Return the totals' margins, moved and stretched as far as `past` errors clearly ask for."""
    implied = sums.margins()
    biases = np.zeros(len(sums))
    stretches = np.ones(len(sums))
    labels = label_hashes(sums)
    for grouping, rows in sums.keys.groupby("grouping").indices.items():
        own = past.take(past.groupings == grouping)
        biases[rows], stretches[rows] = _bias_and_stretch(own, labels[rows])
    center = implied.center + biases[:, None] * implied.spreads
    return replace(
        implied, center=np.maximum(center, implied.support.floor), spreads=stretches[:, None] * implied.spreads
    )


def _bias_and_stretch(past: Errors, labels: Array) -> tuple[Array, Array]:
    """Return those of each label's total, from the errors of its grouping. Each is drawn toward the grouping's."""
    if not len(past.values):
        return np.zeros(len(labels)), np.full(len(labels), _allowance(1))
    limit = OUTLIER * max(float(np.nanmedian(np.abs(past.values))) / MEAN_SIZE, 1.0)
    values = past.values.clip(-limit, limit)
    ranks = np.unique(past.rounds, return_inverse=True)[1]
    weights = 0.5 ** ((ranks.max() - ranks) / HALF_LIFE)
    n_rounds = (0.5 ** (np.arange(ranks.max() + 1) / HALF_LIFE)).sum()
    known, codes = np.unique(past.labels, return_inverse=True)
    positions = pd.Index(known).get_indexer(labels)

    def by_total(traits: Array) -> tuple[float, Array]:
        """Return the grouping's mean, and each total's, which is drawn toward that."""
        overall = float(np.average(traits, weights=weights))
        own = np.bincount(codes, weights * (traits - overall)) / (np.bincount(codes, weights) + TOTAL_ROUNDS)
        return overall, overall + np.where(positions >= 0, own[positions], 0)

    bias, biases = by_total(np.nanmean(values, axis=1))
    size, sizes = by_total(np.nanmean(np.abs(values), axis=1) / MEAN_SIZE + 1e-6)
    # A size that is far from the implied one refutes it, so that counts for less.
    log_size = np.log(size)
    trust = n_rounds / (n_rounds + GROUPING_ROUNDS / (1 + (3 * log_size) ** 2))
    stretches = np.exp(trust * log_size) * sizes / size
    biases = biases - bias * GROUPING_ROUNDS / (n_rounds + GROUPING_ROUNDS)
    return biases, _allowance(n_rounds) * stretches


def _allowance(n_rounds: float) -> float:
    """Return how much wider a total must be because its bias and its size were read from so few rounds."""
    return float(np.sqrt(1 + 2 / n_rounds))


@dataclass(frozen=True, eq=False)
class TotalsBank:
    """Serves the totals of one grouping at one time."""

    record: TotalsRecord | None  # of that grouping alone
    series_correlation: Array  # (d, d): between the steps of a series' errors
    level: float
    now: int  # the latest round that is in

    @cached_property
    def factor(self) -> Array:
        """That of the correlation between a total's steps: a series' with more that lasts, and then its own."""
        d = len(self.series_correlation)
        prior = (1 - LASTING) * self.series_correlation + LASTING * self.series_correlation.clip(min=0) ** 0.25
        scatter = 4 * d * _nearest_correlation(prior)
        if self.record is not None:
            errors = self.record.errors[~np.isnan(self.record.errors).any(axis=1)]
            directions = errors / (row_norms(errors)[:, None] + 1e-12) * np.sqrt(d)
            n_rounds = len(np.unique(self.record.issued.known_at))
            # The totals of one round share much, so they count as the root of their number.
            scatter += directions.T @ directions * np.sqrt(n_rounds / max(len(errors), 1))
        return np.linalg.cholesky(_nearest_correlation(scatter))

    def units(self, margins: Margins) -> EllipsoidBatch:
        return EllipsoidBatch.of(margins.center, self.factor, margins.spreads)

    def tracker(self) -> Tracker:
        """Return the unsteered tracker of the ellipsoids."""
        distances = self._record.distances
        schedule = self._schedule.take(~np.isnan(distances))
        distances = distances[~np.isnan(distances)]
        design_effect = float(schedule.design_effects(distances[:, None], self.level)[0])
        return Tracker(self.level, design_effect, distances[-schedule.memory :])

    @cached_property
    def simulated(self) -> Array:
        """The sorted logs of the distances that are expected."""
        return np.log(np.sort(row_norms(self._shocks)))

    def bank(self) -> Bank:
        ranks = (self._shocks @ self.factor.T).argsort(axis=0).argsort(axis=0)
        scores = ndtri((ranks + 0.5) / len(ranks))
        spreads = np.ones((1, scores.shape[1]))
        record = self._record
        if len(record):
            spreads = np.exp(np.log(record.outcomes.margins.spreads).mean(axis=0, keepdims=True))
        reference = Outcomes.of_errors(scores * spreads, spreads)
        return Bank(record.outcomes, np.full(len(record), -1), reference, len(record), self.level, self._schedule)

    @cached_property
    def _shocks(self) -> Array:
        """Student-t paths, since a total's size is uncertain over its whole path."""
        rng = np.random.default_rng(0)
        sizes = np.sqrt((TAIL_WEIGHT - 2) / rng.chisquare(TAIL_WEIGHT, (SIMULATED_PATHS, 1)))
        return sizes * rng.standard_normal((SIMULATED_PATHS, len(self.series_correlation)))

    @property
    def _record(self) -> Record:
        return Record.empty(len(self.series_correlation)) if self.record is None else self.record.issued

    @property
    def _schedule(self) -> Schedule:
        record = self._record
        memory = record.n_recent(self.now, self.level)
        return Schedule(record.issued_at, record.known_at, self.now, 1, memory, PATIENCE)


def hindcast(sums: Sums, rounds: Array, series_correlation: Array, level: float) -> TotalsRecord | None:
    """Return the record of totals whose truth is in, each corrected by the errors of other rounds."""
    errors = Errors.of(sums, rounds)
    kept = errors.known
    if not len(kept):
        return None
    kept = kept[rounds[kept].argsort(kind="stable")]
    sums = sums.take(kept)
    errors = errors.take(kept)
    ranks = np.unique(errors.rounds, return_inverse=True)[1]
    folds = ranks * min(HINDCAST_FOLDS, ranks.max() + 1) // (ranks.max() + 1)
    parts = [
        corrected(sums.take(np.flatnonzero(folds == fold)), errors.take(folds != fold)) for fold in np.unique(folds)
    ]
    margins = Margins.concatenate(parts)
    units = TotalsBank(None, series_correlation, level, 0).units(margins)
    issued_at = np.full(len(sums), HINDCAST)
    record = Record(
        Outcomes(margins, sums.truth), complete_distances(units, sums.truth), errors.groupings, issued_at, errors.rounds
    )
    return TotalsRecord(record, errors.labels, errors.values)


def complete_distances(units: EllipsoidBatch, truth: Array) -> Array:
    """Return each path's distance; NaN if it has a gap."""
    return np.where(np.isnan(truth).any(axis=1), np.nan, units.distance(np.nan_to_num(truth)))


def _nearest_correlation(matrix: Array) -> Array:
    """Return a correlation matrix near `matrix`, with room in every direction."""
    eigenvalues, basis = np.linalg.eigh(matrix)
    matrix = (basis * eigenvalues.clip(min=1e-3 * eigenvalues.mean())) @ basis.T
    deviations = np.sqrt(matrix.diagonal())
    return np.asarray(matrix / np.outer(deviations, deviations))
