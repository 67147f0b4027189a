"""Forecasts with their bands, over the history."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ...arguments import check_count, listing
from ...geometry.ellipsoid import Ellipsoid
from ...geometry.regions import Regions, parts_of
from ...inputs.aliases import Table
from ...inputs.long_table import SERIES
from .style import REGION, SCENARIO, TRUTH, axes_or_new, label, legend_below, on_time_axis

CLAIMS = {"all": "all steps and series together", "series": "the whole path", "each": "each value"}


def fan(
    regions: Regions,
    history: Table | None = None,
    target: Hashable = None,
    *,
    scope: Literal["all", "series", "each"] = "all",
    confidence_level: float | Sequence[float] | None = None,
    scenarios: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the last region's calibrated bands for one series, with the model's forecast and the history.

    Args:
        regions: From a forecaster or an online calibrator. For an earlier one, pass `regions[[i]]`.
        history: The series, wide or long. Rows that reach into the horizon are drawn as the truth.
        target: The series to show; by default the first.
        scope: As for `Regions.bands`.
        confidence_level: One level or several. By default the regions' own, and half of it rounded up to a tenth.
        scenarios: Also draw this many paths: those of `Regions.scenarios` for that region, with `random_state=0`.
    """
    if isinstance(regions, Ellipsoid):
        raise ValueError("A fan chart needs times, which regions[i] leaves behind. Pass regions[[i]].")
    if (
        not isinstance(regions, Regions)
        or parts_of(regions).layout.times is None
        or regions.labels.nlevels != 2
        or not len(regions)
    ):
        raise ValueError("A fan chart needs forecast regions that keep their steps. For other regions, use ellipse.")
    is_panel = parts_of(regions).layout.is_panel
    names = regions.index.get_level_values(SERIES) if is_panel else regions.labels.get_level_values(1)
    if (target := names[0] if target is None else target) not in names:
        raise ValueError(f"There is no series {target!r}. The series are {listing(names.unique())}.")
    one = regions[np.flatnonzero(names == target)[-1:] if is_panel else [-1]]
    if confidence_level is None:
        confidence_level = [one.confidence_level, np.ceil(5 * one.confidence_level) / 10][
            : 1 + bool(parts_of(one).distribution)
        ]
    levels = sorted(set(np.atleast_1d(confidence_level).tolist()), reverse=True)
    shown = slice(None) if is_panel else names == target
    by_level = [one.bands(scope, confidence_level=level)[shown] for level in levels]
    paths = None
    if scenarios is not None:
        paths = one.scenarios(check_count(scenarios, "scenarios"), random_state=0)[shown]
    bands, ax = by_level[0], axes_or_new(ax)
    times = pd.Index(bands["time"])
    steps = on_time_axis(ax, times)
    if history is not None:
        series = parts_of(one).layout.read_history(history, target, names.unique())
        try:
            before = series[series.index < times[0]].iloc[-max(16, 6 * len(times)) :]
        except (TypeError, ValueError):
            raise ValueError(
                f"history needs times like the regions', such as {times[0]}. Pass it as a frame."
            ) from None
        ax.plot(on_time_axis(ax, before.index), before.to_numpy(), color=TRUTH, linewidth=1.2, label="history")
        if len(after := series[series.index.isin(times)]):
            ax.plot(on_time_axis(ax, after.index), after.to_numpy(), "o", color=TRUTH, markersize=3.5, label="truth")
    ax.yaxis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0:,.12g}")
    ax.margins(x=0.02)
    for i, (level, band) in enumerate(zip(levels, by_level, strict=True)):
        style: dict[str, Any] = {
            "color": _tint(0.2 + 0.35 * i / len(levels)),
            "label": f"{100 * level:g}%",
            "zorder": 1,
        }
        if len(steps) > 1:
            ax.fill_between(steps, band["lower"], band["upper"], linewidth=0, **style)
        else:
            ax.vlines(steps, band["lower"], band["upper"], linewidth=8, **style)
    if paths is not None:
        _draw_paths(ax, steps, paths)
    ax.plot(steps, bands["prediction"].to_numpy(), ".-", color=REGION, label="forecast")
    if (abs(bands["center"] - bands["prediction"]) > 0.01 * (bands["upper"] - bands["lower"])).any():
        ax.plot(steps, bands["center"].to_numpy(), ":", marker="+" * (len(steps) == 1), color=REGION, label="corrected")
    legend_below(ax)
    is_alone = scope == "all" and (is_panel or names.nunique() == 1)
    return label(ax, "", str(target), f"Bands for {CLAIMS['series' if is_alone else scope]}")


def _draw_paths(ax: Axes, steps: pd.Index, paths: pd.DataFrame) -> None:
    """Draw a thin line for each column, under the forecast and the truth. The more there are, the fainter."""
    opacity = np.clip(1.6 / np.sqrt(paths.shape[1]), 0.1, 0.8)
    marker = "_" if len(steps) == 1 else ""
    lines = ax.plot(steps, paths.to_numpy(), color=SCENARIO, alpha=opacity, linewidth=0.8, marker=marker, zorder=1.5)
    lines[0].set_label("scenarios")


def _tint(share: float) -> tuple[float, ...]:
    """Return an opaque colour, so that nested bands look as they do in the legend."""
    return tuple(1 - share * (1 - part) for part in to_rgb(REGION))
