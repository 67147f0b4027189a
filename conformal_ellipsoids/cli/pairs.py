"""A table with a row a case: each target's truth in NAME, and its prediction in NAME_pred or in quantile columns."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import listing
from ..inputs.long_table import TRUTH
from ..inputs.quantile_columns import POINT_NAMES, columns_of, median_name, read_name
from ..inputs.quantiles import median_of
from .columns import number_frame, tell_left_out, usual_column
from .files.marks import is_missing
from .files.tables import Table, key

PREDICTION = re.compile(r"(.+?)[\s_]+pred", re.I)


def find_targets(table: Table, value: str | None) -> list[str]:
    """Return the columns of truth: those with a prediction, or else those with quantiles.

    Quantiles that name no target are those of the column `value`, or of y.
    """
    names = [match[1] for column in table.cells if (match := PREDICTION.fullmatch(column))]
    owners = dict.fromkeys(found.model for column in table.cells if (found := read_name(column)))
    if not names:
        names = [owner for owner in owners if owner is not None and table.find(owner)]
    if not names and None in owners:
        names = [value or _only_truth(table)]
    if not names:
        raise ValueError(
            f"{table.name} has the columns {listing(table.cells)}. It needs pairs NAME and NAME_pred, quantiles such "
            "as NAME_q0.1 beside NAME, or a backtest with unique_id, ds, cutoff, y and a forecast."
        )
    return sorted(dict.fromkeys(table.column(name) for name in names), key=key)


def read_pairs(
    table: Table, targets: Iterable[Any], features: list[str], with_truth: bool, hint: str = ""
) -> tuple[pd.DataFrame, Any, Any]:
    """Return the predictions with their quantiles, the features and the truth."""
    targets = list(targets)
    inputs = {name: table.column(name) for name in features}
    observed = {name: table.column(name) for name in targets if with_truth}
    leaks = set(inputs.values()) & set(observed.values())
    if leaks:
        raise ValueError(f"--features names the truth {listing(leaks)}, which is not known in advance. Leave it out.")
    taken = {*inputs.values(), *map(table.find, targets)}
    y_pred, used = _predictions(table, targets, [column for column in table.cells if column not in taken])
    tell_left_out(table, [*used, *inputs.values(), *observed.values()], hint)
    X = None
    if inputs:
        X = pd.DataFrame({name: _feature(table, column) for name, column in inputs.items()}, y_pred.index)
    if not with_truth:
        return y_pred, X, None
    return y_pred, X, number_frame(table, observed)


def _only_truth(table: Table) -> str:
    truth = usual_column(table, TRUTH)
    if truth is None:
        raise ValueError(f"The quantiles of {table.name} name no target. Name the column of the truth with --value.")
    return truth


def _predictions(table: Table, targets: list[Any], free: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Return the predictions under the library's names, and those of the `free` columns that they came from."""
    is_single = len(targets) == 1
    columns: dict[Any, str] = {}
    medians = {}
    for target in targets:
        by_level = _quantile_columns(target, free, is_single)
        columns |= {f"{target}_q{np.format_float_positional(level)}": name for level, name in by_level.items()}
        point = table.find(f"{target}_pred")
        if point is None and by_level and is_single:
            point = next((name for name in free if name.lower() in POINT_NAMES), None)
        if point is None and by_level:
            numbers = {level: table.numbers(name) for level, name in by_level.items()}
            medians[target] = median_of(numbers, f"{target!r} in {table.name}")
        else:
            columns[target] = point or table.column(f"{target}_pred")
    y_pred = number_frame(table, columns)
    for target, median in medians.items():
        y_pred[target] = median
    return y_pred, list(columns.values())


def _quantile_columns(target: Any, free: list[str], is_single: bool) -> dict[float, str]:
    """Return the quantiles, by level, that go by the name of the target or of its prediction, in any case."""
    spellings = (key(target), key(f"{target}_pred"))
    for column in free:
        found = read_name(column)
        if found is not None and found.model is not None and key(found.model) in spellings:
            return columns_of(median_name(found.model), free)
    if is_single:
        return columns_of(median_name(None), free)
    return {}


def _feature(table: Table, column: str) -> Any:
    kind = table.kind(column)
    if kind == "text":
        return [None if is_missing(cell) else cell.casefold() for cell in table.cells[column]]
    if kind == "number":
        return table.numbers(column)
    return table.times(column).array
