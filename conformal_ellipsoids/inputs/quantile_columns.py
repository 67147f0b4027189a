"""The names under which forecasting tools write their quantiles."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ..arguments import listing
from ..caution import InputWarning, warn
from .quantiles import LEVEL_DIGITS

UNSTATED_LEVEL = 0.8  # Prophet's default; calibration mends any other
NUMBER = r"(\d+(?:\.\d+)?)"
SHARE = re.compile(r"(?:(?:(.+)_)?ql?_?)?(0?\.\d+)")  # 0.1, q_0.1, name_q0.100, name_ql0.1
PERCENT = re.compile(rf"(.+)-q-{NUMBER}")
END = re.compile(rf"(.+)-(lo|hi)-{NUMBER}")
MEDIAN = re.compile(r"(.+)-median")
UNSTATED_END = re.compile(r"(?:(.+)_)?(lower|upper)(?:_bound)?")
LOOKALIKE = re.compile(r"(?i)(?:^|[\W_])(?:lo|hi|lower|upper|lwr|upr|quantile|[pq][\W_]?\d+|\d+%)(?:$|[\W_\d])")
POINT_NAMES = ("mean", "pred", "prediction", "predictions", "forecast", "yhat")  # beside quantiles that name no model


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
    if not 0 < level < 1:
        return None
    return QuantileColumn(match[1], round(level, LEVEL_DIGITS))


def is_quantile(column: Any) -> bool:
    return read_name(column) is not None


def looks_like_quantile(column: Any) -> bool:
    return is_quantile(column) or LOOKALIKE.search(str(column)) is not None


def model_of(column: Any) -> str | None:
    """Return the name that the quantiles of a column of forecasts go by."""
    found = read_name(column)
    if found and found.level == 0.5:
        return found.model
    return str(column)


def median_name(model: str | None) -> str:
    if model is None:
        return "0.5"
    return f"{model}-median"


def columns_of(forecast: Any, columns: Iterable[Any], takes_unnamed: bool = True) -> dict[float, Any]:
    """Return the columns of a forecast's own quantiles, by level. If it has none, those that name no model serve."""
    named = {column: found for column in columns if (found := read_name(column))}
    own = {found.level: column for column, found in named.items() if found.model == model_of(forecast)}
    if own or not takes_unnamed:
        return own
    return {found.level: column for column, found in named.items() if found.model is None}


def models_in(columns: Sequence[Any]) -> list[Any]:
    """Return a name for each model: the column of its point forecast, or else the name of its median.

    >>> models_in(["ETS", "ETS-lo-80", "ETS-hi-80", "Net-q-10", "Net-q-90"])
    ['ETS', 'Net-median']
    """
    points = [name for name in columns if not is_quantile(name)]
    models = list(points)
    for owner in dict.fromkeys(found.model for name in columns if (found := read_name(name))):
        median = columns_of(median_name(owner), columns).get(0.5)
        if owner is not None:
            has_point = owner in map(str, points)
        elif median is not None:  # any other column may be a covariate
            has_point = any(str(name).lower() in POINT_NAMES for name in points)
        else:
            has_point = not all(map(looks_like_quantile, points))
        if not has_point:
            models.append(median_name(owner) if median is None else median)
    return models


def wide_by_level(frame: pd.DataFrame) -> Any:
    """Return a frame's quantile columns by level, each under its target's name. Those that name none give a Series.

    A frame with fewer than two of them is returned as it is.
    """
    named = {column: found for column in frame if (found := read_name(column))}
    if len(named) < 2:
        return frame
    targets = list(dict.fromkeys(found.model for found in named.values()))
    by_level: dict[float, dict[Any, pd.Series]] = {}
    for column, found in named.items():
        by_level.setdefault(found.level, {})[found.model] = frame[column]
    if targets == [None]:
        return {level: own[None] for level, own in by_level.items()}
    return {level: pd.DataFrame(own).reindex(columns=targets) for level, own in by_level.items()}


def warn_of_unused(columns: Sequence[Any], forecast: Any) -> None:
    if columns:
        warn(
            InputWarning,
            f"The columns {listing(columns)} look like quantiles, but are not used for {forecast!r}. Name them by "
            "their forecast's column and their level, as in 'name-q-90' or 'name-hi-80', or drop them.",
        )


def _end_level(end: str, confidence_level: float) -> float:
    if end.startswith("lo"):
        return (1 - confidence_level) / 2
    return (1 + confidence_level) / 2
