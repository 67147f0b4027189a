"""Forecasts with their bands, over the history."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from ...arguments import check_count, listing
from ...geometry.claims import Scope
from ...geometry.ellipsoid import Ellipsoid
from ...geometry.regions import Regions, parts_of
from ...inputs.aliases import Table
from ...inputs.long_table import SERIES
from .style import REGION, SCENARIO, TRUTH, axes_or_new, label, legend_below, on_time_axis

TITLES = {"all": "all steps and series together", "series": "the whole path", "each": "each value"}
# Enough history is drawn to show a pattern, and little enough to leave the fan readable.
SHOWN_HORIZONS = 6
MIN_SHOWN_ROWS = 16
VISIBLE_SHIFT = 0.01  # of the band's width: a smaller correction would hide under the forecast's line


def fan(
    regions: Regions,
    history: Table | None = None,
    target: Hashable = None,
    *,
    scope: Scope = "all",
    confidence_level: float | Sequence[float] | None = None,
    scenarios: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fan chart: the last region's prediction intervals for one series, with the forecast and the history.

    Args:
        regions: From a forecaster or an online calibrator. For an earlier one, pass `regions[[i]]`.
        history: The series, wide or long. Rows that reach into the horizon are drawn as the truth.
        target: The series to show; by default the first.
        scope: Simultaneous or pointwise, as for `Regions.bands`.
        confidence_level: One level or several. By default the regions' own, and half of it rounded up to a tenth.
        scenarios: Also draw this many paths: those of `Regions.scenarios` for that region, with `random_state=0`.
    """
    _check_has_paths(regions)
    one, target, names = _last_region(regions, target)
    is_panel = parts_of(one).layout.is_panel
    shown = slice(None) if is_panel else names == target
    by_level = {level: one.bands(scope, confidence_level=level)[shown] for level in _levels(one, confidence_level)}
    paths = None
    if scenarios is not None:
        paths = one.scenarios(check_count(scenarios, "scenarios"), random_state=0)[shown]
    widest = by_level[max(by_level)]
    times = pd.Index(widest["time"])

    ax = axes_or_new(ax)
    steps = on_time_axis(ax, times)
    if history is not None:
        _draw_history(ax, parts_of(one).layout.read_history(history, target, names.unique()), times)
    ax.yaxis.set_major_formatter(lambda value, _: f"{round(value, 12) + 0:,.12g}")  # adding 0 turns -0.0 into 0.0
    ax.margins(x=0.02)
    _draw_bands(ax, steps, by_level)
    if paths is not None:
        _draw_paths(ax, steps, paths)
    _draw_forecast(ax, steps, widest)
    legend_below(ax)
    if scope == "all" and (is_panel or names.nunique() == 1):
        scope = "series"
    return label(ax, "", str(target), f"Bands for {TITLES[scope]}")


def _check_has_paths(regions: Any) -> None:
    if isinstance(regions, Ellipsoid):
        raise ValueError("A fan chart needs times, which regions[i] leaves behind. Pass regions[[i]].")
    is_forecast = isinstance(regions, Regions) and parts_of(regions).layout.times is not None
    if not is_forecast or regions.labels.nlevels != 2 or not len(regions):
        raise ValueError("A fan chart needs forecast regions that keep their steps. For other regions, use ellipse.")


def _last_region(regions: Regions, target: Hashable) -> tuple[Regions, Hashable, pd.Index]:
    """Return the target's last region, the target, and the series of each coordinate, or of each row in a panel."""
    is_panel = parts_of(regions).layout.is_panel
    names = regions.index.get_level_values(SERIES) if is_panel else regions.labels.get_level_values(1)
    if target is None:
        target = names[0]
    if target not in names:
        raise ValueError(f"There is no series {target!r}. The series are {listing(names.unique())}.")
    if is_panel:
        return regions[np.flatnonzero(names == target)[-1:]], target, names
    return regions[[-1]], target, names


def _levels(regions: Regions, asked: float | Sequence[float] | None) -> list[float]:
    """Return the levels to draw, highest first."""
    if asked is None:
        asked = [regions.confidence_level]
        if parts_of(regions).distribution is not None:
            asked.append(np.ceil(5 * regions.confidence_level) / 10)
    return sorted(set(np.atleast_1d(asked).tolist()), reverse=True)


def _draw_history(ax: Axes, series: pd.Series, times: pd.Index) -> None:
    """Draw the last values before `times` as a line, and those at `times` as the truth."""
    n_shown = max(MIN_SHOWN_ROWS, SHOWN_HORIZONS * len(times))
    try:
        before = series[series.index < times[0]].iloc[-n_shown:]
    except (TypeError, ValueError):
        raise ValueError(f"history needs times like the regions', such as {times[0]}. Pass it as a frame.") from None
    ax.plot(on_time_axis(ax, before.index), before.to_numpy(), color=TRUTH, linewidth=1.2, label="history")
    truth = series[series.index.isin(times)]
    if len(truth):
        ax.plot(on_time_axis(ax, truth.index), truth.to_numpy(), "o", color=TRUTH, markersize=3.5, label="truth")


def _draw_bands(ax: Axes, steps: pd.Index, by_level: dict[float, pd.DataFrame]) -> None:
    """Draw nested bands, each darker than the one before."""
    for i, (level, band) in enumerate(by_level.items()):
        color = _tint(0.2 + 0.35 * i / len(by_level))
        style: dict[str, Any] = {"color": color, "label": f"{100 * level:g}%", "zorder": 1}
        if len(steps) > 1:
            ax.fill_between(steps, band["lower"], band["upper"], linewidth=0, **style)
        else:
            ax.vlines(steps, band["lower"], band["upper"], linewidth=8, **style)


def _draw_forecast(ax: Axes, steps: pd.Index, bands: pd.DataFrame) -> None:
    """Draw the model's forecast, and the corrected one where it differs."""
    ax.plot(steps, bands["prediction"].to_numpy(), ".-", color=REGION, label="forecast")
    shifts = abs(bands["center"] - bands["prediction"])
    if (shifts > VISIBLE_SHIFT * (bands["upper"] - bands["lower"])).any():
        marker = "+" if len(steps) == 1 else ""
        ax.plot(steps, bands["center"].to_numpy(), ":", marker=marker, color=REGION, label="corrected")


def _draw_paths(ax: Axes, steps: pd.Index, paths: pd.DataFrame) -> None:
    """Draw a thin line for each column, under the forecast and the truth. The more there are, the fainter."""
    opacity = np.clip(1.6 / np.sqrt(paths.shape[1]), 0.1, 0.8)
    marker = "_" if len(steps) == 1 else ""
    lines = ax.plot(steps, paths.to_numpy(), color=SCENARIO, alpha=opacity, linewidth=0.8, marker=marker, zorder=1.5)
    lines[0].set_label("scenarios")


def _tint(share: float) -> tuple[float, ...]:
    """Return an opaque colour, so that nested bands look as they do in the legend."""
    return tuple(1 - share * (1 - part) for part in to_rgb(REGION))
