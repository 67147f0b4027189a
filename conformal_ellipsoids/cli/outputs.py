"""What the commands print and write."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from ..arguments import Array
from ..evaluation.report import Report
from ..geometry.regions import Regions
from .answers import Subject
from .totals import TotalsCheck

SUMMARY = (
    "coverage",
    "n",
    "n_covered",
    "size",
    "confidence_level",
    "interval",
    "rank",
    "longest_miss_run",
    "worst_slab",
    "verdict",
)


def summary(report: Report) -> dict[str, Any]:
    return {name: getattr(report, name) for name in SUMMARY}


def own_quantiles_summary(report: Report) -> dict[str, Any]:
    """Return whether calibration improved on the model's own quantiles. Both are None if it gave none."""
    table = report.own_quantiles
    return {
        "own_quantiles": None if table is None else table.to_dict("index"),
        "own_quantiles_verdict": report.own_quantiles_verdict,
    }


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return frame.assign(
        **{name: frame[name].astype(str) for name, kind in frame.dtypes.items() if kind.kind not in "iuf"}
    ).to_dict("records")


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, indent=2))


class Outcome(NamedTuple):
    """What a built-in model gave on a file's series."""

    model: str
    lags: int  # how far back it reads; 0 if it smooths the whole history, or if that differs by series
    description: str
    series: pd.Index
    report: Report
    upcoming: Regions
    deviations: Array  # of the errors before the backtest, as the regions' rows or for all of them
    comparison: Callable[[], pd.DataFrame | None]
    subjects: list[Subject]  # what the next answer is about: the series, or their totals
    totals_check: TotalsCheck | None
