"""All that a total needs of its series, as sums. Sums of parts of a panel add up to those of the whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtrit

from ...arguments import Array
from ...inputs.groupings import Groupings
from ...inputs.quantiles import KNOTS, LEVELS, at_levels
from ..margins import Margins
from ..models.pool.shared import UNKNOWN_CORRELATION, correlation, recency, sum_variance
from ..scenarios import GRID_LEVELS, GRID_MASSES
from ..support import Support

KEYS = ["grouping", "label", "origin"]
TO_GRID = at_levels(np.eye(len(KNOTS)), GRID_LEVELS)  # from a curve at the knots to its values on the grid
TAIL_WEIGHT = 8  # degrees of freedom of a Student-t: a sum of many errors is nearly normal, but for what they share
DIVERSIFIED = stdtrit(TAIL_WEIGHT, LEVELS) * np.sqrt(1 - 2 / TAIL_WEIGHT)  # its quantiles, at a deviation of 1
LEAST_KNOWN = 0.8  # of the deviations of a total's series, for its error to be scored


def key_order(keys: pd.DataFrame) -> Array:
    """Return the order by grouping, label and origin. Numbers come before text."""
    labels = pd.factorize(keys["label"].to_numpy(), sort=True)[0]
    return np.lexsort((keys["origin"], labels, keys["grouping"]))


class Moments(NamedTuple):
    """The mean and the deviation (n, d) of each series' values."""

    means: Array
    deviations: Array

    @classmethod
    def of(cls, margins: Margins) -> Moments:
        values = margins.knot_values @ TO_GRID
        values *= margins.spreads[..., None]
        values += margins.center[..., None]
        means = margins.support.snap(values) @ GRID_MASSES
        values -= means[..., None]
        # A count that is all but certain may still move.
        return cls(means, np.sqrt(np.square(values, out=values) @ GRID_MASSES) + 1e-3 * margins.spreads)


class Membership(NamedTuple):
    """Which paths add up to which total."""

    keys: pd.DataFrame  # a row of KEYS for each total
    owners: Array  # (paths, groupings): the row of each path's total; -1 for none

    @classmethod
    def of(cls, groupings: Groupings, series: Array, origins: Array) -> Membership:
        origin_codes, distinct = pd.factorize(origins, sort=True)
        owners = np.full((len(series), len(groupings)), -1)
        keys: list[pd.DataFrame] = []
        for grouping in range(len(groupings)):
            groups, labels = groupings.groups(grouping, series)
            has_group = groups >= 0
            rows, cells = pd.factorize((groups * len(distinct) + origin_codes)[has_group], sort=True)
            owners[has_group, grouping] = rows + sum(map(len, keys))
            label, origin = np.divmod(cells, max(len(distinct), 1))
            columns = {"grouping": grouping, "label": labels.astype(object)[label], "origin": distinct[origin]}
            keys.append(pd.DataFrame(columns).astype({"label": object}))
        return cls(pd.concat(keys, ignore_index=True), owners)

    @property
    def matrix(self) -> sparse.csr_array:
        """Ones (totals, paths)."""
        paths, groupings = np.nonzero(self.owners >= 0)
        cells = (self.owners[paths, groupings], paths)
        return sparse.csr_array((np.ones(len(paths)), cells), shape=(len(self.keys), len(self.owners)))


@dataclass(frozen=True, eq=False)
class Sums:
    """A row for each total and origin. All but the `keys` is a sum over the total's series."""

    keys: pd.DataFrame
    predictions: Array  # (n, d)
    means: Array
    deviations: Array
    variances: Array
    quantiles: Array  # (n, d, knots)
    may_be_negative: Array  # (n, d)
    may_be_fractional: Array
    surprises: Array  # (n, 3, dates): of surprise × deviation; and of the deviations and variances where it is known
    errors: Array  # (n, d): of the truth less the mean, where it is known
    known_deviations: Array  # there

    @classmethod
    def of(
        cls, membership: Membership, predictions: Array, margins: Margins, moments: Moments, surprises: Array
    ) -> Sums:
        """Return the sums of some paths whose truth is not known."""
        matrix = membership.matrix

        def added(values: Array) -> Array:
            return np.asarray(matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

        sizes = moments.deviations.mean(axis=1, keepdims=True) * ~np.isnan(surprises)
        quantiles = margins.center[..., None] + margins.spreads[..., None] * margins.knot_values
        nothing = np.zeros((len(membership.keys), predictions.shape[1]))
        return cls(
            keys=membership.keys,
            predictions=added(predictions),
            means=added(moments.means),
            deviations=added(moments.deviations),
            variances=added(moments.deviations**2),
            quantiles=added(margins.support.snap(quantiles)),
            may_be_negative=added(~margins.support.is_nonnegative),
            may_be_fractional=added(~margins.support.is_whole),
            surprises=np.stack([added(sizes * np.nan_to_num(surprises)), added(sizes), added(sizes**2)], axis=1),
            errors=nothing,
            known_deviations=nothing,
        )

    @classmethod
    def merged(cls, parts: Sequence[Sums]) -> Sums:
        """Add up the rows that have the same keys."""
        if len(parts) == 1:
            return parts[0]
        keys = pd.concat([part.keys for part in parts], ignore_index=True)
        rows = keys.groupby(KEYS, sort=False).ngroup().to_numpy()
        n_dates = max(part.surprises.shape[2] for part in parts)
        parts = [part._with_dates(n_dates) for part in parts]
        merged = {}
        for name in parts[0]._sums:
            values = np.concatenate([part._sums[name] for part in parts])
            merged[name] = np.zeros((rows.max() + 1, *values.shape[1:]))
            np.add.at(merged[name], rows, values)
        return cls(keys.drop_duplicates().reset_index(drop=True), **merged)

    def _with_dates(self, n_dates: int) -> Sums:
        """Return the sums with this many dates of surprises. Shorter histories know nothing of the earliest."""
        lacking = n_dates - self.surprises.shape[2]
        return replace(self, surprises=np.pad(self.surprises, [(0, 0), (0, 0), (lacking, 0)]))

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Array) -> Sums:
        keys = self.keys.iloc[rows].reset_index(drop=True)
        return Sums(keys, **{name: values[rows] for name, values in self._sums.items()})

    def in_order(self) -> Sums:
        """Return the rows in an order that does not depend on how the panel was split up."""
        return self.take(key_order(self.keys))

    def rows_of(self, keys: pd.DataFrame) -> Array:
        return np.asarray(self._index.get_indexer(pd.MultiIndex.from_frame(keys)))

    def knowing(self, membership: Membership, moments: Moments, truth: Array) -> Sums:
        """Return the sums with the truth (paths, d) of their paths."""
        rows = pd.MultiIndex.from_frame(membership.keys).get_indexer(self._index)
        matrix = sparse.diags_array((rows >= 0) * 1.0) @ membership.matrix[rows]  # a total may have lost its series
        errors = truth - moments.means
        known_deviations = matrix @ np.where(np.isnan(errors), 0, moments.deviations)
        return replace(self, errors=matrix @ np.nan_to_num(errors), known_deviations=known_deviations)

    @property
    def truth(self) -> Array:
        """Each total, NaN unless nearly all of it is known. The known series' errors then stand for the others'."""
        shares = self.known_deviations / self.deviations
        truth = self.means + self.errors / np.where(shares >= LEAST_KNOWN, shares, np.nan)
        return self.support.snap(truth[..., None])[..., 0]

    @property
    def support(self) -> Support:
        return Support(self.may_be_negative == 0, self.may_be_fractional == 0, np.full(self.means.shape, np.nan))

    @property
    def correlations(self) -> Array:
        """That of each total's series (n,), over their histories, and weighted by their deviations now."""
        weights = recency(self.surprises.shape[2])
        moves, deviations, variances = self.surprises.swapaxes(0, 1)
        found = correlation(moves**2 @ weights, variances @ weights, deviations**2 @ weights)
        return np.where(variances.any(axis=1), found, UNKNOWN_CORRELATION)

    def margins(self) -> Margins:
        """Return the margins that the series alone imply.

        Means add up, and so do the quantiles of series that move as one. The less they do, the narrower the total
        and the more its shape is that of a sum of many.
        """
        variances = sum_variance(self.correlations[:, None].clip(min=-0.999), self.variances, self.deviations**2)
        spreads = np.sqrt(variances).clip(min=1e-150)
        diversification = (spreads / self.deviations)[..., None]
        together = (self.quantiles - self.means[..., None]) / self.deviations[..., None]
        curves = diversification * together + (1 - diversification) * DIVERSIFIED
        return Margins(self.means, spreads, self.support).with_curves(curves)

    @property
    def _sums(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if name != "keys"}

    @property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self.keys)
