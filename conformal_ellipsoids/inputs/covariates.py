"""Covariates that are known ahead, lined up with the times of the series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arguments import counted, listing
from .calendars import time_listing
from .categories import with_categories_of
from .frames import has_index, is_long
from .labels import match_labels
from .limits import check_pauses
from .long_table import SERIES, TIME, TRUTH, LongTable
from .series import as_wide
from .timeline import Timeline


def by_series(y: Any, X: Any, wanted: list[Any] | None, names: pd.Index, keeps_apart: bool) -> Any:
    """Return the covariates that long frames give by series, beside those of a wide `X`, with a row a time.

    The columns are (series, covariate) if the model `keeps_apart` several series. Without long covariates, X passes.
    """
    given = {name: LongTable.of(table, name) for name, table in {"y": y, "X": X}.items() if is_long(table)}
    given = {name: table.with_ids_like(names) for name, table in given.items()}
    if "X" in given and set(given["X"].frame) <= {SERIES, TIME, TRUTH}:  # here unique_id names the covariates
        del given["X"]
    if wanted is None:
        wanted = [name for name in given["X"].frame if name not in (SERIES, TIME, TRUTH)] if "X" in given else []
    parts = [
        table.frame[columns].set_axis(pd.MultiIndex.from_arrays([table.series, table.times]))
        for table in given.values()
        if (columns := [name for name in wanted if name in table.frame])
    ]
    if not parts:
        return X
    lines = with_categories_of(pd.concat(parts).groupby(level=[0, 1]).last(), parts[0])
    shared = None if X is None or "X" in given else pd.DataFrame(as_wide(X, "X"))
    if len(lacking := names.difference(lines.index.unique(0))):
        raise ValueError(f"The covariates have no lines for the series {listing(lacking)}. Add them.")
    own = {name: _joined(lines.loc[name], shared) for name in names}
    first = own[names[0]]
    if keeps_apart and len(names) > 1:
        return pd.concat(own, axis=1).sort_index()
    if not all(first.equals(other) for other in own.values()):
        raise ValueError(
            "The covariates differ by series, but this model reads one set for all. Pass them as X, with a row a time "
            "and the columns that it was trained on."
        )
    return first


def plain_names(columns: Any) -> list[Any]:
    """Return the covariates among columns that may be (series, covariate)."""
    return list(columns.unique(1) if columns.nlevels == 2 else columns)


def calendar_of(X: Any, timeline: Timeline, first: int) -> Timeline:
    """Return the timeline with the holidays that X shows from step `first` on."""
    is_dated = isinstance(getattr(X, "index", None), pd.DatetimeIndex) and len(X)
    return timeline.through(X.index, "X", first) if is_dated else timeline


def read_covariates(
    X: Any, columns: pd.Index | None, timeline: Timeline | None, first: int, missing: str
) -> pd.DataFrame:
    """Return the covariates from step `first` of `timeline` on. Rows are matched by time if both have times."""
    is_labelled = has_index(X)
    if not (is_labelled and getattr(X, "columns", X.index).nlevels == 2):
        X = as_wide(X, "X")
    table = pd.DataFrame(X)
    if columns is not None:
        table = _in_columns(table, columns, isinstance(X, pd.DataFrame) or getattr(X, "name", None) is not None)
    if timeline is not None and len(table) and (is_labelled or not isinstance(table.index, pd.RangeIndex)):
        table = _at_steps(table, timeline, first, missing)
    elif missing == "drop":
        table = table.ffill().bfill()
    if (gaps := table.isna().any()).any():
        raise ValueError(
            f"X has missing values in the columns {listing(table.columns[gaps])}. Fill them"
            + ("." if missing == "drop" else ", or pass missing='drop' to carry the last ones forward.")
        )
    return table.reset_index(drop=True).copy()


def _in_columns(table: pd.DataFrame, columns: pd.Index, is_named: bool) -> pd.DataFrame:
    if table.columns.nlevels == 2 and columns.nlevels == 1:
        columns = pd.MultiIndex.from_product([table.columns.unique(0), columns])
    wanted = columns.get_level_values(1) if columns.nlevels > table.columns.nlevels else columns
    if is_named and list(columns) != list(range(len(columns))):
        given = pd.Index([str(name) for name in table.columns])
        wanted = pd.Index([str(name) for name in wanted])
        table = table.iloc[:, match_labels(given, wanted, "X", "column")]
    elif table.shape[1] != len(columns):
        raise ValueError(
            f"X has {counted(table.shape[1], 'column')} for the covariates {listing(columns)}. Give one each."
        )
    return table.set_axis(columns, axis=1)


def _at_steps(table: pd.DataFrame, timeline: Timeline, first: int, missing: str) -> pd.DataFrame:
    if holidays := getattr(timeline.step, "holidays", None):
        days = timeline.comparable(table.index, "X").tz_localize(None).normalize()
        table = table[~days.isin(pd.DatetimeIndex(holidays))]
    steps = pd.Index(timeline.steps(table.index, "X"))
    check_pauses(np.r_[first, steps[steps >= first]], timeline.label, "X", n_known=abs(first))
    wanted = pd.RangeIndex(first, max(steps.max() + 1, first))
    lacking = wanted.difference(steps) if missing != "drop" else wanted[:0]
    if len(lacking) or steps.has_duplicates:
        times = timeline.labels_at(lacking.to_numpy()) if len(lacking) else table.index[steps.duplicated()]
        raise ValueError(f"X needs one row for each time, but not so for {time_listing(times)}. Mend those.")
    table = table.set_axis(steps).sort_index()
    if missing == "drop":
        table = table.ffill().bfill()
    return table.iloc[(table.index.searchsorted(wanted, side="right") - 1).clip(0)]


def _joined(own: pd.DataFrame, shared: pd.DataFrame | None) -> pd.DataFrame:
    if shared is None:
        return own
    joined = with_categories_of(with_categories_of(shared, own).combine_first(own), own)
    return joined.loc[own.index[0] : min(joined[name].last_valid_index() for name in joined)]
