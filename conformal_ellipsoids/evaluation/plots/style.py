"""What all pictures share."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

# These four stay distinct under colour blindness.
REGION = "#0072B2"
TRUTH = "#222222"
MISS = "#D55E00"
OTHER = "#777777"
SCENARIO = "#9A5B00"  # shows on the tints of REGION, and is not taken for the truth

REFERENCE_LINE: dict[str, Any] = {"linestyle": "--", "linewidth": 1}


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def label(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Label the axes. Users' names stay text: a dollar sign does not start a formula."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_below(ax: Axes) -> None:
    """Put the legend under the axis and its label, where it covers no data."""
    count = len(ax.get_legend_handles_labels()[0])
    placement: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5}
    shape: dict[str, Any] = {"ncols": count if count < 6 else 3, "columnspacing": 1, "handlelength": 1.3}
    for text in ax.legend(fontsize="small", frameon=False, **placement, **shape).get_texts():
        text.set_parse_math(False)


def name_of(target: Any) -> str:
    if isinstance(target, tuple) and len(target) == 2:
        step, series = target
        return f"{series}, step {step}"
    return str(target)


def on_time_axis(ax: Axes, times: pd.Index) -> pd.Index:
    """Return times that matplotlib can place, and keep their tick labels short."""
    from matplotlib import dates, ticker

    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(nbins=7, integer=True))
        return times
    locator = dates.AutoDateLocator(minticks=3, maxticks=7, tz=times.tz)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=times.tz))
    return times
