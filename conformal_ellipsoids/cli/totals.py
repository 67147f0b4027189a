"""The flag --totals: each series' group, the regions of the totals, and how their bands did in a test."""

from __future__ import annotations

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import counted, listing
from ..geometry.claims import read_quantities
from ..geometry.regions import Regions, parts_of
from ..inputs.groupings import GRAND_TOTAL
from .answers import Subject, bands
from .columns import named_columns
from .files.tables import Table

FEW_TESTS = 30  # with fewer, a coverage of 90% is uncertain by more than 10 points


class TotalsCheck(NamedTuple):
    """How often the totals' bands held on truth that they had not seen."""

    coverage: float | None  # None if no total's truth is known
    n: int  # the forecasts of totals that were tested


def asked_columns(options: Namespace) -> list[str] | None:
    """Return the names after the one --totals, which are none for the grand total; None without the flag."""
    if options.totals is None:
        return None
    if len(options.totals) > 1:
        raise ValueError(f"{options.command} takes one grouping at a time. Pass --totals once.")
    return list(options.totals[0])


def grouping_columns(table: Table, options: Namespace) -> list[str]:
    """Return the table's columns that the one --totals names."""
    return named_columns(table, asked_columns(options) or [])


def groups_of(table: Table, row_series: Any, names: list[str]) -> pd.Series:
    """Return each series' group by the named columns, joined by "/". `row_series` names the series of each row."""
    columns = named_columns(table, names)
    cells = pd.DataFrame({column: table.cells[column] for column in columns}, np.asarray(row_series))
    by_series = cells.where(cells != "").groupby(level=0)
    for column, counts in by_series.nunique().items():
        if (counts > 1).any():
            raise ValueError(
                f"The series {listing(counts.index[counts > 1])} have more than one {column!r}, so they would count "
                "in two totals. Pass --totals a column that is constant within each series."
            )
        if (counts == 0).any():
            raise ValueError(
                f"The series {listing(counts.index[counts == 0])} have no {column!r}, so no total would hold them. "
                "Fill those cells, or pass --totals another column."
            )
    return by_series.first().agg("/".join, axis=1)


def all_in_one(series: pd.Index) -> pd.Series:
    """Return the groups of the grand total."""
    return pd.Series(GRAND_TOTAL, series)


def sums_within(regions: Regions, groups: pd.Series) -> list[Subject]:
    """Return the totals of regions that hold all series at once: a sum for each group."""
    return [Subject(regions, dict.fromkeys(members.index, 1.0), str(name)) for name, members in groups.groupby(groups)]


def check_totals(subjects: list[Subject], y_true: Any, options: Namespace) -> TotalsCheck:
    """Test the bands of a backtest's totals, at the flags' scope, against the truth of the series."""
    hits = []
    for subject in subjects:
        layout = parts_of(subject.regions).layout
        quantities = read_quantities(layout, options.cumulative, subject.weights)[0]
        truth = quantities.of(layout.read(y_true, "The truth"))
        ends = bands(subject, options)
        lower = ends["lower"].to_numpy().reshape(truth.shape)
        upper = ends["upper"].to_numpy().reshape(truth.shape)
        is_inside = (lower <= truth) & (truth <= upper)
        hits.append(is_inside[~np.isnan(truth).any(axis=1)])
    held = np.concatenate(hits)
    if not len(held):
        return TotalsCheck(None, 0)
    if options.scope != "each":
        held = np.asarray(held.all(axis=1))
    return TotalsCheck(float(held.mean()), len(held))


def totals_sentence(check: TotalsCheck, level: float, scope: str) -> str:
    if check.coverage is None:
        return "The totals could not be tested: each of them lacks the truth of some series."
    claim = "each value" if scope == "each" else "all of a total's values"
    sentence = (
        f"In a test on {counted(check.n, 'past forecast')} of totals, their bands held {claim} {check.coverage:.0%} of "
        f"the time, against a promise of {100 * level:g}%."
    )
    if check.n < FEW_TESTS:
        sentence += " So few tests prove little."
    return sentence
