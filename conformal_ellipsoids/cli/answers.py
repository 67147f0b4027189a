"""The table that `forecast` and `predict` write: bands, quantiles or scenarios, of the series or of their totals."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import check_count, check_levels
from ..geometry.claims import read_quantities
from ..geometry.regions import Regions, parts_of
from ..inputs.long_table import SERIES
from ..inputs.nixtla import SAMPLE

VALUE = "value"  # the column of a scenario's values


class Subject(NamedTuple):
    """What an answer is about: the targets of some regions, or one sum of them, which goes by `name`."""

    regions: Regions
    weights: dict[str, float] | None = None
    name: str | None = None


def answer_kind(options: Namespace) -> str:
    if options.quantiles is not None:
        return "quantiles"
    if options.scenarios is not None:
        return "scenarios"
    return "bands"


def check_answer_flags(options: Namespace) -> None:
    """Refuse what needs no data to refuse, so that a slip costs no wait."""
    if options.quantiles is not None:
        check_levels(options.quantiles, "--quantiles")
    if options.scenarios is not None:
        check_count(options.scenarios, "--scenarios")
    check_count(options.seed, "--seed", minimum=0)
    kind = answer_kind(options)
    if kind != "bands" and options.scope != "all":
        raise ValueError(f"--scope says what a band holds, and --{kind} writes no bands. Leave out one of them.")
    if options.scope == "shadow" and (options.cumulative or options.totals):
        raise ValueError("--scope shadow is the box around single values, not sums. Pass --scope all, series or each.")


def answer(subjects: list[Subject], options: Namespace, floored: Collection[str] = ()) -> pd.DataFrame:
    """Return the table that the flags ask for. The scenarios of the `floored` series stop at 0 before any sum."""
    return pd.concat([_table(subject, options, floored) for subject in subjects], ignore_index=True)


def value_columns(table: pd.DataFrame, options: Namespace) -> list[str]:
    """Return the columns of an answer that hold calibrated values."""
    if options.quantiles is not None:
        return [_level_name(level) for level in dict.fromkeys(options.quantiles)]
    return [name for name in ("center", "lower", "upper", VALUE) if name in table]


def bands(subject: Subject, options: Namespace) -> pd.DataFrame:
    if options.scope == "shadow":
        return subject.regions.to_frame()
    return subject.regions.bands(options.scope, cumulative=options.cumulative, weights=subject.weights)


def _table(subject: Subject, options: Namespace, floored: Collection[str]) -> pd.DataFrame:
    if options.quantiles is not None:
        table = _quantiles(subject, options)
    elif options.scenarios is not None:
        table = _scenarios(subject, options, floored)
    else:
        table = bands(subject, options)
    table = table.reset_index()
    if subject.name is not None:
        table["target"] = subject.name
    elif SERIES in table:  # a panel's target is its series, as elsewhere
        table["target"] = table[SERIES]
    # `prediction` comes last, so that scripts which count columns find the others where they were.
    return table[sorted(table, key=lambda column: column == "prediction")]


def _quantiles(subject: Subject, options: Namespace) -> pd.DataFrame:
    parts = parts_of(subject.regions)
    quantities, layout = read_quantities(parts.layout, options.cumulative, subject.weights)
    found = subject.regions.quantiles(options.quantiles, cumulative=options.cumulative, weights=subject.weights)
    columns = {_level_name(level): values.to_numpy() for level, values in found.items()}
    return layout.frame(columns | {"prediction": quantities.of(parts.prediction)})


def _scenarios(subject: Subject, options: Namespace, floored: Collection[str]) -> pd.DataFrame:
    """Return a line for each scenario and value. One seed gives the sums within a region the same draws."""
    regions = subject.regions
    count = options.scenarios
    own_layout = parts_of(regions).layout
    draws = regions.scenarios(count, random_state=options.seed)
    series = own_layout.series_of(draws.index)
    floors = np.where(series.isin(floored), 0, -np.inf)
    paths = np.maximum(draws.to_numpy().T, floors).reshape(count * len(regions), -1)

    quantities, layout = read_quantities(own_layout, options.cumulative, subject.weights)
    lines = layout.frame({})
    table = lines.iloc[np.tile(np.arange(len(lines)), count)]
    return table.assign(**{SAMPLE: np.arange(count).repeat(len(lines)), VALUE: quantities.of(paths).ravel()})


def _level_name(level: float) -> str:
    return np.format_float_positional(level)
