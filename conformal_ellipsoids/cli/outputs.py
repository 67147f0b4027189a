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
from .main import tell
from .totals import TotalsCheck

SUMMARY = (  # the attributes of a report that --json prints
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
    table = None
    if report.own_quantiles is not None:
        table = report.own_quantiles.to_dict("index")
    return {"own_quantiles": table, "own_quantiles_verdict": report.own_quantiles_verdict}


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows as JSON can hold them: all but numbers are text."""
    texts = {name: frame[name].astype(str) for name, dtype in frame.dtypes.items() if dtype.kind not in "iuf"}
    return frame.assign(**texts).to_dict("records")


def tell_panel_mode(k: int) -> None:
    tell(f"Each of the {k:,} series gets bands of its own. For bands that hold for all at once, pass --mode joint.")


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
