"""Totals of a panel that is split up: each part gives its sums, and the caller calibrates what those add up to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....arguments import Array, listing
from ....geometry.regions import Regions, parts_of
from ....inputs.calendars import time_listing
from ....inputs.windows import Windows
from ...distribution import CalibratedDistribution
from ...totals.regions import SAME_ORIGIN, PanelTotals, total_parts
from ...totals.state import IssuedTotals, Members, PendingTotals, totalled_origins
from ...totals.sums import KEYS, Moments, Sums
from ..issuing import panel_layout
from ..state import PanelState


class PastSums(NamedTuple):
    """What one part adds to the calibration of the totals."""

    sums: Sums
    counts: pd.Series  # of its windows, by origin

    @classmethod
    def of(cls, state: PanelState, windows: Windows) -> PastSums | None:
        windows = state.ended(windows)
        if not len(windows):
            return None
        return cls(state.past_sums(windows), pd.Series(windows.origins).value_counts())


class NextSums(NamedTuple):
    """What one part adds to the totals of some regions."""

    sums: Sums
    counts: pd.DataFrame  # the keys, each with the `count` of its series
    has_one_origin: bool  # whether no series has several
    limits: Array | None  # of each of its series
    own_names: dict[Any, str] | None  # the user's, for the columns

    @classmethod
    def of(cls, regions: Regions, grouping: int) -> NextSums:
        totals = _totals_of(regions)
        totals.check(grouping)
        parts = parts_of(regions)
        has_one_origin = pd.Index(totals.series).is_unique
        return cls(_sums_of(totals), totals.counted(), has_one_origin, parts.ellipsoids.limits, parts.layout.own_names)


class ScoredSums(NamedTuple):
    """The sums of one part's regions, with as much of their truth as is in."""

    sums: Sums
    paths: Members
    ids: pd.Index  # of each path

    @classmethod
    def of(cls, regions: Regions, state: PanelState) -> ScoredSums:
        totals = _totals_of(regions)
        distribution = parts_of(regions).distribution
        assert isinstance(distribution, CalibratedDistribution)
        paths = Members(totals.series, totals.origins, *Moments.of(distribution.margins))
        return cls(state.knowing(_sums_of(totals), paths), paths, state.panel.ids[paths.series])

    def paths_in(self, state: PanelState) -> Members:
        """Return the paths, with their series numbered as in another state."""
        return self.paths._replace(series=state.panel.ids.get_indexer(self.ids))


def calibrated_on(state: PanelState, parts: Sequence[PastSums]) -> PanelState:
    """Return the state whose totals are calibrated on those of all parts."""
    counts = pd.concat([part.counts for part in parts]).groupby(level=0).sum()
    latest = totalled_origins(counts.index.to_numpy(), counts.to_numpy())
    sums = Sums.merged([part.sums for part in parts]).in_order()
    return state.with_totals(sums.take(np.flatnonzero(sums.keys["origin"].isin(latest))))


def regions_of(state: PanelState, parts: Sequence[NextSums], grouping: int, level: float | None) -> Regions:
    """Return one grouping's totals of all parts."""
    counts = pd.concat([part.counts for part in parts]).query(f"grouping == {grouping}")
    totals = counts.groupby(KEYS, sort=False, as_index=False)["count"].sum().astype({"label": object})
    is_off = totals["label"].duplicated(keep=False)
    if is_off.any() and all(part.has_one_origin for part in parts):
        starts = state.panel.times(np.unique(totals["origin"][is_off]))
        raise ValueError(
            f"The forecasts of some series in {listing(totals['label'][is_off].unique())} start at other times than "
            f"the rest ({time_listing(starts)}), {SAME_ORIGIN}"
        )
    level = state.settings.level if level is None else level
    layout = panel_layout(state, pd.Index(totals["label"]), totals["origin"].to_numpy())
    issued = _issued(state, [part.sums for part in parts], level)
    layout = replace(layout, own_names=parts[0].own_names)
    return total_parts([issued], grouping, totals, layout, level, parts[0].limits).regions()


def pending_totals(then: PanelState, parts: Sequence[ScoredSums], paths: Members) -> tuple[PendingTotals, ...]:
    """Return the totals of all parts as the state `then` issued them."""
    issued = _issued(then, [part.sums for part in parts], then.settings.level)
    return replace(then.totals, pending=()).remembering(issued, paths).pending


def _issued(state: PanelState, parts: Sequence[Sums], level: float) -> dict[int, IssuedTotals]:
    assert state.learned is not None
    sums = Sums.merged(parts).in_order()
    return state.totals.issue(sums, state.learned.step_correlation, state.settings.level, level)


def _totals_of(regions: Regions) -> PanelTotals:
    totals = parts_of(regions).totals
    assert isinstance(totals, PanelTotals)
    return totals


def _sums_of(totals: PanelTotals) -> Sums:
    return Sums.merged([each.sums for by_grouping in totals.rounds for each in by_grouping.values()])
