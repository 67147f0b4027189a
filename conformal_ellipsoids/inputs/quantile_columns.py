"""The names under which forecasting tools write their quantiles."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

UNSTATED_LEVEL = 0.8  # Prophet's default; calibration mends any other
NUMBER = r"(\d+(?:\.\d+)?)"
SHARE = re.compile(r"(?:(?:(.+)_)?ql?_?)?(0?\.\d+)")  # 0.1, q_0.1, name_q0.100, name_ql0.1
PERCENT = re.compile(rf"(.+)-q-{NUMBER}")
END = re.compile(rf"(.+)-(lo|hi)-{NUMBER}")
MEDIAN = re.compile(r"(.+)-median")
UNSTATED_END = re.compile(r"(?:(.+)_)?(lower|upper)(?:_bound)?")
LOOKALIKE = re.compile(r"(?i)(?:^|[\W_])(?:lo|hi|lower|upper|lwr|upr|quantile|[pq][\W_]?\d+|\d+%)(?:$|[\W_\d])")


class QuantileColumn(NamedTuple):
    model: str | None  # None if the name tells no model
    level: float


def read_name(column: Any) -> QuantileColumn | None:
    """Return the model and the level that a column's name tells, if it is that of a quantile.

    >>> read_name("0.1"), read_name("ETS-hi-90"), read_name("price")
    (QuantileColumn(model=None, level=0.1), QuantileColumn(model='ETS', level=0.95), None)
    """
    name = str(column)
    if match := SHARE.fullmatch(name):
        level = float(match[2])
    elif match := PERCENT.fullmatch(name):
        level = float(match[2]) / 100
    elif match := END.fullmatch(name):
        level = _end_level(match[2], float(match[3]) / 100)
    elif match := MEDIAN.fullmatch(name):
        level = 0.5
    elif match := UNSTATED_END.fullmatch(name):
        level = _end_level(match[2], UNSTATED_LEVEL)
    else:
        return None
    return QuantileColumn(match[1], round(level, 12)) if 0 < level < 1 else None


def is_quantile(column: Any) -> bool:
    return read_name(column) is not None


def looks_like_quantile(column: Any) -> bool:
    return is_quantile(column) or LOOKALIKE.search(str(column)) is not None


def model_of(column: Any) -> str | None:
    """Return the name that the quantiles of a column of forecasts go by."""
    found = read_name(column)
    return found.model if found and found.level == 0.5 else str(column)


def median_name(model: str | None) -> str:
    return "0.5" if model is None else f"{model}-median"


def columns_of(forecast: Any, columns: Iterable[Any]) -> dict[float, Any]:
    """Return the columns of a forecast's own quantiles, by level. Those that name no model serve any."""
    named = {column: found for column in columns if (found := read_name(column))}
    for owner in (model_of(forecast), None):
        own = {found.level: column for column, found in named.items() if found.model == owner}
        if own:
            return own
    return {}


def wide_by_level(frame: Any, targets: Iterable[Any] = ()) -> Any:
    """Return a frame with a column for each target and level as a mapping from level to frame. Others pass.

    So does a frame that has one of these `targets`, whose names may only look like those of quantiles.
    """
    if not isinstance(frame, pd.DataFrame) or frame.shape[1] < 2 or frame.columns.isin(list(targets)).any():
        return frame
    by_level: dict[float, dict[Any, pd.Series]] = {}
    for column in frame:
        if (found := read_name(column)) is None:
            return frame
        by_level.setdefault(found.level, {})[found.model] = frame[column]
    return {level: own[None] if list(own) == [None] else pd.DataFrame(own) for level, own in by_level.items()}


def _end_level(end: str, confidence_level: float) -> float:
    return (1 - confidence_level) / 2 if end.startswith("lo") else (1 + confidence_level) / 2
