"""The .tsf files of the Monash forecasting archive, as the lines of a long table."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

STEPS = {
    "yearly": {"years": 1},
    "quarterly": {"months": 3},
    "monthly": {"months": 1},
    "weekly": {"weeks": 1},
    "daily": {"days": 1},
    "hourly": {"hours": 1},
    "half_hourly": {"minutes": 30},
    "minutely": {"minutes": 1},
}


def is_tsf(text: str) -> bool:
    return all(re.search(rf"(?mi)^@{word}\b", text[:20_000]) for word in ("attribute series_name", "data"))


def tsf_lines(text: str, name: str) -> list[tuple[int, list[str]]]:
    """Return a line of names and a line a value, from a file whose lines hold a series' attributes and its values."""
    lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1)]
    tags = [line.split() for _, line in lines if line.startswith("@")]
    attributes = [tag[1] for tag in tags if tag[0] == "@attribute"]
    step = _step(next((tag[1] for tag in tags if tag[0] == "@frequency" and len(tag) > 1), ""))
    found = [(0, ["unique_id", "ds", "y"])]
    for number, line in lines:
        if not line or line[0] in "#@":
            continue
        *parts, values = line.split(":")
        if len(parts) != len(attributes):
            raise ValueError(f"{name}, line {number}: expected {len(attributes)} attributes before the values.")
        own = dict(zip(attributes, parts, strict=True))
        cells = values.split(",")
        times = pd.RangeIndex(len(cells))
        if step is not None and "start_timestamp" in own:
            start = pd.to_datetime(own["start_timestamp"], format="%Y-%m-%d %H-%M-%S")
            times = pd.date_range(start, periods=len(cells), freq=step, unit="s")
        found += [(number, [own["series_name"], *pair]) for pair in zip(times.astype(str), cells, strict=True)]
    return found


def _step(frequency: str) -> Any:
    """Return the step that the tag @frequency names, or None."""
    length: Any = STEPS.get(frequency)
    if counted := re.fullmatch(r"(\d+)_(seconds|minutes|hours)", frequency):
        length = {counted[2]: int(counted[1])}
    if length is None:
        return None
    if length.keys() & {"years", "months"}:
        return pd.DateOffset(**length)
    return pd.Timedelta(**length)
