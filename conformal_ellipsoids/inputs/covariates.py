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
    if wanted is None and "X" in given:
        wanted = [name for name in given["X"].frame if name not in (SERIES, TIME, TRUTH)]
    lines = _by_series_and_time(list(given.values()), wanted or [])
    if lines is None:
        return X
    shared = None
    if X is not None and "X" not in given:
        shared = pd.DataFrame(as_wide(X, "X"))
    lacking = names.difference(lines.index.unique(0))
    if len(lacking):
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


def _by_series_and_time(tables: list[LongTable], wanted: list[Any]) -> pd.DataFrame | None:
    """Return the `wanted` columns of long tables, or None if they have none. A later table's values win."""
    parts = []
    for table in tables:
        columns = [name for name in wanted if name in table.frame]
        if columns:
            parts.append(table.frame[columns].set_axis(pd.MultiIndex.from_arrays([table.series, table.times])))
    if not parts:
        return None
    return with_categories_of(pd.concat(parts).groupby(level=[0, 1]).last(), parts[0])


def plain_names(columns: Any) -> list[Any]:
    """Return the covariates among columns that may be (series, covariate)."""
    if columns.nlevels == 2:
        return list(columns.unique(1))
    return list(columns)


def calendar_of(X: Any, timeline: Timeline, first: int) -> Timeline:
    """Return the timeline with the holidays that X shows from step `first` on."""
    if isinstance(getattr(X, "index", None), pd.DatetimeIndex) and len(X):
        return timeline.through(X.index, "X", first)
    return timeline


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
    gaps = table.isna().any()
    if gaps.any():
        remedy = "Fill them"
        if missing != "drop":
            remedy += ", or pass missing='drop' to carry the last ones forward"
        raise ValueError(f"X has missing values in the columns {listing(table.columns[gaps])}. {remedy}.")
    return table.reset_index(drop=True).copy()


def _in_columns(table: pd.DataFrame, columns: pd.Index, is_named: bool) -> pd.DataFrame:
    if table.columns.nlevels == 2 and columns.nlevels == 1:
        columns = pd.MultiIndex.from_product([table.columns.unique(0), columns])
    wanted = columns
    if columns.nlevels > table.columns.nlevels:
        wanted = columns.get_level_values(1)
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
    lacking = wanted.difference(steps)
    wrong = table.index[steps.duplicated()]
    if len(lacking) and missing != "drop":
        wrong = timeline.labels_at(lacking.to_numpy())
    if len(wrong):
        raise ValueError(f"X needs one row for each time, but not so for {time_listing(wrong)}. Mend those.")
    table = table.set_axis(steps).sort_index()
    if missing == "drop":
        table = table.ffill().bfill()
    return table.iloc[(table.index.searchsorted(wanted, side="right") - 1).clip(0)]


def _joined(own: pd.DataFrame, shared: pd.DataFrame | None) -> pd.DataFrame:
    if shared is None:
        return own
    joined = with_categories_of(with_categories_of(shared, own).combine_first(own), own)
    return joined.loc[own.index[0] : min(joined[name].last_valid_index() for name in joined)]
