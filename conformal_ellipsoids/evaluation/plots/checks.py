"""Pictures of how well it went."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...geometry.regions import parts_of
from ...solver.confidence import ConfidenceFit
from ..findings import Findings
from ..uncertainty import binomial_interval
from .style import MISS, OTHER, REGION, axes_or_new, label, legend_below, on_time_axis


def rolling_coverage(report: Findings, *, ax: Axes | None = None) -> Axes:
    """Draw the coverage of forecasts over time, from the result of `evaluate`, with a tick at each miss."""
    if _checked(report).over_time is None:
        raise ValueError("Only forecasts have coverage over time. Evaluate the regions of a backtest.")
    assert report.over_time is not None
    ax, regions, rolling = axes_or_new(ax), report._holdout.regions, report.over_time
    ax.axhline(report.confidence_level, color=OTHER, linestyle="--", linewidth=1, label="promised")
    ax.plot(
        on_time_axis(ax, rolling.index),
        rolling.to_numpy(),
        color=REGION,
        marker="o" if len(rolling) == 1 else "",
        label="rolling coverage",
    )
    if regions.index.nlevels == 1 and len(
        missed := regions.index[~parts_of(regions).ellipsoids.contains(report._holdout.truth)]
    ):
        ax.plot(
            on_time_axis(ax, missed),
            np.full(len(missed), 0.03),
            "|",
            color=MISS,
            transform=ax.get_xaxis_transform(),
            label="miss",
        )
    ax.set_ylim(min(rolling.min(), report.confidence_level) - 0.12, 1.01)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    legend_below(ax)
    return label(ax, "origin", "coverage", "Coverage over time")


def calibration(report: Findings, *, ax: Axes | None = None) -> Axes:
    """Draw the coverage that each level would have achieved, from the result of `evaluate`."""
    regions = _checked(report)._holdout.regions
    if (scores := parts_of(regions).scores) is None:
        raise ValueError("A shadow or a cut has no other levels. Evaluate the whole regions.")
    p_values = np.sort(scores.p_value(parts_of(regions).ellipsoids.distance(report._holdout.truth)))
    highest = 1 - 1 / (1 + scores.counts.min())
    levels, ax = np.linspace(0.02, min(highest, 0.995), 120), axes_or_new(ax)
    achieved = 1 - p_values.searchsorted(1 - levels + 1e-12) / len(p_values)
    ax.fill_between(
        levels,
        *binomial_interval(achieved, report._holdout.effective_rows),
        color=REGION,
        alpha=0.15,
        linewidth=0,
        label="95% interval",
    )
    ax.plot([0, 1], [0, 1], color=OTHER, linestyle="--", linewidth=1, label="promised")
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
    ax, dropped = axes_or_new(ax), fit.path["dropped"].cumsum().to_numpy()
    ax.plot(dropped, fit.path["log_volume"].to_numpy(), ".-", color=OTHER, label="encloses the remaining points")
    ax.plot(
        dropped, fit.path["candidate_log_volume"].to_numpy(), ".-", color=REGION, label="scaled to the share asked for"
    )
    ax.axhline(fit.ellipsoid.log_volume, color=MISS, linestyle="--", linewidth=1, label="result")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_below(ax)
    return label(ax, "points dropped", "log volume", "Dual removal, round by round")


def _checked(report: Any) -> Findings:
    if not isinstance(report, Findings):
        raise ValueError(f"report must come from evaluate(regions, y_true), got {type(report).__name__}.")
    return report
