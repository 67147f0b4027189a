"""What a measured coverage means, in a sentence."""

from __future__ import annotations

import math

import numpy as np

from ..geometry.regions import Regions, parts_of

MAX_DOUBT = 0.1  # an interval cannot confirm a level if it reaches this far below it, or to twice its miss rate
UNINFORMATIVE_WIDTH = 0.9  # of an interval for the coverage, which then rules out next to nothing


def verdict(
    regions: Regions, interval: tuple[float, float], without_memory: tuple[float, float], is_for_these_dates: bool
) -> str:
    """Say whether the 95% `interval` of the coverage agrees with the promised level.

    A break in the holdout makes that interval too wide to tell. `without_memory` is the one that assumes no dependence
    beyond the overlap of paths, and it can still show that the regions failed on these dates.
    """
    low, high = interval
    level = regions.confidence_level
    promised = f"the promised {100 * level:g}%"
    is_inconclusive = low <= level <= high and level - low > min(1 - level, MAX_DOUBT)
    if is_inconclusive and without_memory[1] < level:
        return _on_these_dates("below", promised)
    if is_inconclusive and high - low > UNINFORMATIVE_WIDTH:
        return f"The holdout is too short to tell: too few of its rows are independent to test {promised}."
    if is_inconclusive:
        return (
            f"The holdout is too short to tell: coverage could be anywhere from {low:.1%} to {high:.1%}, against "
            f"{promised}."
        )
    if low <= level <= high:
        return f"Coverage is consistent with {promised}."
    side = "below" if high < level else "above"
    if is_for_these_dates:
        return _on_these_dates(side, promised)
    noise = _calibration_noise(regions)
    if low - noise <= level <= high + noise:
        return (
            f"Coverage is {side} {promised}, within the chance of one calibration set, which is {100 * noise:.1f} "
            "points. More calibration rows would steady it."
        )
    if side == "above":
        return f"Coverage is above {promised}: the regions are safe, but larger than they need to be."
    return (
        f"Coverage is below {promised}. The errors may have changed since calibration, or the model saw the "
        "calibration rows."
    )


def _on_these_dates(side: str, promised: str) -> str:
    return (
        f"Coverage is {side} {promised} on these dates. They are too few to tell a lasting change from a passing one."
    )


def _calibration_noise(regions: Regions) -> float:
    """Return two standard deviations of a split calibration's coverage. Each group counts by its share of the rows."""
    parts = parts_of(regions)
    if parts.scores is None or parts.layout.times is not None:
        return 0.0
    windows, counts = np.unique(parts.scores.windows, axis=0, return_counts=True)
    shares = counts / counts.sum()
    n_scores = windows[:, 1] - windows[:, 0]
    return 2 * math.sqrt(parts.level * (1 - parts.level) * (shares**2 / n_scores).sum())
