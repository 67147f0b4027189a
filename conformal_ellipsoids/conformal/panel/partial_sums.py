"""Totals of a panel that is split up: each part gives its sums, and the caller calibrates what those add up to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array, listing
from ...geometry.regions import Regions, parts_of
from ...inputs.calendars import time_listing
from ...inputs.windows import Windows
from ..distribution import CalibratedDistribution
from ..totals.regions import SAME_ORIGIN, PanelTotals, total_parts
from ..totals.state import IssuedTotals, Members, TotalsState, totalled_origins
from ..totals.sums import KEYS, Moments, Sums
from .issuing import panel_layout
from .state import PanelState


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

    @classmethod
    def of(cls, regions: Regions, grouping: int) -> NextSums:
        totals = _totals_of(regions)
        totals.check(grouping)
        return cls(_sums_of(totals), totals.counted(), pd.Index(totals.series).is_unique)


def known_sums(regions: Regions, state: PanelState) -> Sums:
    """Return the sums of one part's regions, with the truth that `state` has since received."""
    totals, distribution = _totals_of(regions), parts_of(regions).distribution
    assert isinstance(distribution, CalibratedDistribution)
    return state.knowing(_sums_of(totals), Members(totals.series, totals.origins, *Moments.of(distribution.margins)))


def calibrated_on(state: PanelState, parts: Sequence[PastSums]) -> PanelState:
    """Return the state whose totals are calibrated on those of all parts."""
    counts = pd.concat([part.counts for part in parts]).groupby(level=0).sum()
    latest = totalled_origins(counts.index.to_numpy(), counts.to_numpy())
    sums = Sums.merged([part.sums for part in parts]).in_order()
    return state.with_totals(sums.take(np.flatnonzero(sums.keys["origin"].isin(latest))))


def regions_of(
    state: PanelState,
    parts: Sequence[NextSums],
    grouping: int,
    level: float | None,
    limits: Array | None,
    names: dict[Any, str] | None,
) -> Regions:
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
    return total_parts([issued], grouping, totals, replace(layout, own_names=names), level, limits).regions()


def having_scored(totals: TotalsState, then: PanelState, parts: Sequence[Sums], sample: Members) -> TotalsState:
    """Return `totals` once they have learned from those that the state `then` issued, whose truth is now in."""
    level = then.settings.level
    (ended,) = then.totals.remembering(_issued(then, parts, level), sample).pending
    return totals.having_scored(ended, level)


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
