"""Pictures that check a calibration, and the course of dual removal."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...geometry.regions import parts_of
from ...solver.confidence import ConfidenceFit
from ..findings import Findings
from ..uncertainty import binomial_interval
from .style import MISS, OTHER, REFERENCE_LINE, REGION, axes_or_new, label, legend_below, on_time_axis

TIE = 1e-12  # a p-value that equals 1 - level up to rounding is a miss


def rolling_coverage(report: Findings, *, ax: Axes | None = None) -> Axes:
    """Draw the coverage of forecasts over time, from the result of `evaluate`, with a tick at each miss."""
    rolling = _checked(report).over_time
    if rolling is None:
        raise ValueError("Only forecasts have coverage over time. Evaluate the regions of a backtest.")
    ax = axes_or_new(ax)
    ax.axhline(report.confidence_level, color=OTHER, label="promised", **REFERENCE_LINE)
    marker = "o" if len(rolling) == 1 else ""
    ax.plot(on_time_axis(ax, rolling.index), rolling.to_numpy(), color=REGION, marker=marker, label="rolling coverage")
    _tick_misses(ax, report)
    ax.set_ylim(min(rolling.min(), report.confidence_level) - 0.12, 1.01)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_below(ax)
    return label(ax, "origin", "coverage", "Coverage over time")


def _tick_misses(ax: Axes, report: Findings) -> None:
    """Mark the origins that missed, along the bottom. A panel has many regions an origin, and gets no marks."""
    regions = report._holdout.regions
    if regions.index.nlevels > 1:
        return
    missed = regions.index[~parts_of(regions).ellipsoids.contains(report._holdout.truth)]
    if len(missed):
        heights = np.full(len(missed), 0.03)
        ax.plot(on_time_axis(ax, missed), heights, "|", color=MISS, transform=ax.get_xaxis_transform(), label="miss")


def calibration(report: Findings, *, ax: Axes | None = None) -> Axes:
    """Draw the coverage that each level would have achieved, from the result of `evaluate`."""
    holdout = _checked(report)._holdout
    parts = parts_of(holdout.regions)
    if parts.scores is None:
        raise ValueError("A shadow or a cut has no other levels. Evaluate the whole regions.")
    p_values = np.sort(parts.scores.p_value(parts.ellipsoids.distance(holdout.truth)))
    highest = 1 - 1 / (1 + parts.scores.counts.min())
    levels = np.linspace(0.02, min(highest, 0.995), 120)
    achieved = 1 - p_values.searchsorted(1 - levels + TIE) / len(p_values)
    low, high = binomial_interval(achieved, holdout.effective_rows)

    ax = axes_or_new(ax)
    ax.fill_between(levels, low, high, color=REGION, alpha=0.15, linewidth=0, label="95% interval")
    ax.plot([0, 1], [0, 1], color=OTHER, label="promised", **REFERENCE_LINE)
    ax.plot(levels, achieved, color=REGION, label="achieved")
    ax.plot(report.confidence_level, report.coverage, "o", color=REGION)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_below(ax)
    return label(ax, "nominal level", "coverage", "Nominal and achieved level")


def removal_path(fit: ConfidenceFit, *, ax: Axes | None = None) -> Axes:
    """Draw how the volume fell as dual removal dropped points, from the result of `confidence_ellipsoid`."""
    if not isinstance(fit, ConfidenceFit):
        raise ValueError(f"fit must come from confidence_ellipsoid, got {type(fit).__name__}.")
    dropped = fit.path["dropped"].cumsum().to_numpy()
    enclosing = fit.path["log_volume"].to_numpy()
    scaled = fit.path["candidate_log_volume"].to_numpy()
    ax = axes_or_new(ax)
    ax.plot(dropped, enclosing, ".-", color=OTHER, label="encloses the remaining points")
    ax.plot(dropped, scaled, ".-", color=REGION, label="scaled to the share asked for")
    ax.axhline(fit.ellipsoid.log_volume, color=MISS, label="result", **REFERENCE_LINE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_below(ax)
    return label(ax, "points dropped", "log volume", "Dual removal, round by round")


def _checked(report: Any) -> Findings:
    if not isinstance(report, Findings):
        raise ValueError(f"report must come from evaluate(regions, y_true), got {type(report).__name__}.")
    return report
