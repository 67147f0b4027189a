"""What the commands print and write."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from ..arguments import Array
from ..evaluation.report import Report
from ..geometry.regions import Regions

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


def bands(regions: Regions, scope: Any) -> pd.DataFrame:
    """`prediction` comes last, so that scripts which count columns find the others where they were."""
    table = (regions.to_frame() if scope == "shadow" else regions.bands(scope)).reset_index()
    if "unique_id" in table:  # a panel's target is its series, as elsewhere
        table["target"] = table["unique_id"]
    return table[sorted(table, key=lambda column: column == "prediction")]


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
