"""The totals of some regions, as regions of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...arguments import Array, listing
from ...geometry.batch import EllipsoidBatch
from ...geometry.regions import RegionParts
from ...geometry.scores import RankedScores
from ...inputs.calendars import time_listing
from ...inputs.groupings import Groupings
from ...inputs.layout import Layout, Parts
from ...inputs.long_table import SERIES
from ..coupling import Coupling
from ..distribution import CalibratedDistribution
from ..models.pool.shared import correlation
from .state import IssuedTotals
from .sums import KEYS, Membership, Sums, key_order

SLIGHT_BIAS = 0.2  # of a total's spread: about the noise in its bias, which is no reason to move its series' scenarios
ONLY_ON_REQUEST = (
    "A panel this large adds up its series only on request. Pass totals=[] for the grand total, or the columns to add "
    "up by, and call conformalize again."
)
SAME_ORIGIN = "so they cannot be added up. Forecast all series from the same origin, or leave those out."


@dataclass(frozen=True, eq=False)
class PanelTotals:
    """The totals that were issued with some regions, a round at a time."""

    rounds: list[dict[int, IssuedTotals]]
    groupings: Groupings
    ids: pd.Index
    series: Array  # of each region
    origins: Array
    layout: Layout  # of the regions
    level: float
    is_sampled: bool  # whether only a sample of the series was added up
    rows: Array | None = None  # the regions that the user has picked; None for all

    def take(self, rows: Array | slice) -> PanelTotals:
        picked = np.arange(len(self.series)) if self.rows is None else self.rows
        return replace(self, rows=picked[rows])

    def parts(self, by: Any, limits: Array | None) -> RegionParts:
        """Return the totals of one grouping. `limits` (2, d) are those of each series."""
        grouping = self.groupings.position(by)
        self.check(grouping)
        owners = self._membership.owners[:, grouping]
        picked = np.arange(len(owners)) if self.rows is None else self.rows
        totals, firsts, positions = np.unique(owners[picked], return_index=True, return_inverse=True)
        counts = np.bincount(positions, minlength=len(totals))
        if (counts != np.bincount(owners)[totals]).any():
            raise ValueError("These regions hold only some of a total's series. Call totals first, and then pick rows.")

        keys = self._membership.keys.iloc[totals]
        matrix = sparse.csr_array((np.ones(len(picked)), (positions, np.arange(len(picked)))))
        parts = Parts(self.layout.take(picked), matrix, self.groupings.groups(grouping, self.series)[1])
        layout = replace(self.layout.take(picked[firsts]), parts=parts)
        return total_parts(self.rounds, grouping, keys.assign(count=counts), layout, self.level, limits)

    def check(self, grouping: int) -> None:
        """Refuse series that cannot be added up in this grouping."""
        if self.is_sampled:
            raise ValueError(ONLY_ON_REQUEST)
        self.groupings.check_known(grouping, self.series, self.ids)
        self._check_origins(grouping)

    def counted(self) -> pd.DataFrame:
        """Return the keys of all totals, each with the `count` of its series."""
        return self._membership.keys.assign(count=self._membership.matrix.sum(axis=1))

    def coupling(self) -> Coupling | None:
        """Return how the series must move together, for their sums to agree with the totals."""
        issued = [each for by_grouping in self.rounds for each in by_grouping.values()]
        if not issued:
            return None
        keys = pd.MultiIndex.from_frame(pd.concat([each.sums.keys for each in issued]))
        correlations = []
        shifts = []
        for each in issued:
            sums = each.sums
            margins = each.distribution.margins
            variances = (margins.spreads**2).sum(axis=1)
            correlations.append(correlation(variances, sums.variances.sum(axis=1), (sums.deviations**2).sum(axis=1)))
            biases = (margins.center - sums.means).sum(axis=1)
            excess = (np.abs(biases) - SLIGHT_BIAS * margins.spreads.sum(axis=1)).clip(min=0)
            shifts.append(np.sign(biases) * excess / sums.deviations.sum(axis=1))
        is_first = ~keys.duplicated()
        rows = keys[is_first].get_indexer(pd.MultiIndex.from_frame(self._membership.keys))
        by_total = [np.r_[np.concatenate(each)[is_first], 0.0][rows] for each in (correlations, shifts)]
        return Coupling(self._membership.owners, *by_total)

    @cached_property
    def _membership(self) -> Membership:
        return Membership.of(self.groupings, self.series, self.origins)

    def _check_origins(self, grouping: int) -> None:
        """Refuse series that are out of step with their group. One may join it later, or leave it early."""
        groups = self.groupings.groups(grouping, self.series)[0]
        frame = pd.DataFrame({"group": groups, "series": self.series, "origin": self.origins})
        frame["rank"] = frame.groupby("group")["origin"].rank(method="dense")
        ranks = frame.groupby("series")["rank"].agg(["min", "max", "size"])
        if ranks["size"].max() == 1:
            usual = frame.groupby("group")["origin"].transform(lambda origins: origins.mode().iloc[-1])
            is_off = np.asarray(frame["origin"] != usual)
        else:
            # A series that lacks an origin here and there has only missed those totals.
            skips = ranks["max"] - ranks["min"] + 1 >= 1.5 * ranks["size"]
            is_off = np.asarray(frame["series"].isin(ranks.index[skips]))
        issued_keys = pd.concat([each[grouping].sums.keys for each in self.rounds])
        if issued_keys.duplicated().any():
            is_off = np.ones(len(frame), dtype=bool)
        if is_off.any():
            starts = self.layout.index.get_level_values("origin")[is_off].unique()
            raise ValueError(
                f"The forecasts of the series {listing(self.ids[np.unique(self.series[is_off])])} start at other "
                f"times ({time_listing(starts)}) than those of their group, {SAME_ORIGIN}"
            )


def total_parts(
    rounds: list[dict[int, IssuedTotals]],
    grouping: int,
    totals: pd.DataFrame,
    layout: Layout,
    level: float,
    limits: Array | None,
) -> RegionParts:
    """Return some of a grouping's totals, by label and origin.

    `totals` has their keys and the `count` of their series. `layout` has the times of each.
    """
    issued = [each[grouping] for each in rounds]
    sums = Sums.merged([each.sums for each in issued])
    order = sums.rows_of(totals[KEYS])
    ellipsoids = EllipsoidBatch.concatenate([each.ellipsoids for each in issued]).take(order)
    if limits is not None:
        ends = totals["count"].to_numpy()[:, None, None] * limits
        lower = ends[:, 0].min(axis=0, initial=np.inf)
        upper = ends[:, 1].max(axis=0, initial=-np.inf)
        ellipsoids = replace(ellipsoids, limits=np.array([lower, upper]))
    distribution = CalibratedDistribution.concatenate([each.distribution for each in issued])
    coupling = _between_totals([each[0] for each in rounds], sums, distribution)
    labels = pd.Index(list(totals["label"]), tupleize_cols=False)
    index = pd.MultiIndex.from_arrays([labels, layout.index.get_level_values("origin")], names=[SERIES, "origin"])
    parts = RegionParts(
        ellipsoids=ellipsoids,
        layout=replace(layout, index=index),
        level=level,
        prediction=sums.predictions[order],
        scores=RankedScores.concatenate([each.scores for each in issued]).take(order),
        distribution=replace(distribution, coupling=coupling).take(order),
    )
    return parts.take(key_order(totals))


def _between_totals(grand: list[IssuedTotals], sums: Sums, distribution: CalibratedDistribution) -> Coupling:
    """Return how one grouping's totals must move together, for their sum to be as wide as the grand total."""
    owners, origins = pd.factorize(sums.keys["origin"])
    variances = pd.Series(
        np.concatenate([each.distribution.margins.spreads.mean(axis=1) ** 2 for each in grand]),
        np.concatenate([each.sums.keys["origin"] for each in grand]),
    )
    sizes = distribution.margins.spreads.mean(axis=1)
    wanted = variances.groupby(level=0).sum()[origins].to_numpy()
    found = correlation(wanted, np.bincount(owners, sizes**2), np.bincount(owners, sizes) ** 2)
    return Coupling(owners[:, None], found, np.zeros(len(found)))
