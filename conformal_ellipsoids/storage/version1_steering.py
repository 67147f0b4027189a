"""How far the tracker of format version 1 had steered its radius. Its offset means something else in later versions."""

from __future__ import annotations

import math

import numpy as np

from ..conformal.radius.rank import MIN_RADIUS, conformal_radius
from .values import Section

# These are the constants of version 1, and never change.
SPREAD_LIMITS = (0.05, 2.0)
EASY_OFFSET = 0.3  # beyond which the offset steered harder
STIFFENING = 1.5  # by how much
BREAK_WINDOWS = (10, 30, 90)  # of latest scores, which were tested for too many misses
BREAK_EVIDENCE = 7.0  # a log likelihood ratio


def saved_log_stretch(tracker: Section) -> float:
    """Return the log of a saved tracker's radius over the plain quantile of its scores."""
    if tracker["frozen"]:
        return 0.0
    quantile = conformal_radius(tracker["scores"], tracker["level"])
    steering = _steering(tracker)
    since_break = _quantile_since_break(tracker, quantile)
    if since_break is None:
        return steering
    return max(steering, math.log(since_break / quantile) + min(steering, 0))


def _steering(tracker: Section) -> float:
    ordered = np.sort(tracker["scores"]).clip(MIN_RADIUS)
    median = ordered[len(ordered) // 2]
    high = ordered[len(ordered) * 9 // 10]
    spread = float(np.clip(math.log(high / median), *SPREAD_LIMITS))
    offset = tracker["offset"]
    steering = offset + math.copysign(STIFFENING * max(0.0, abs(offset) - EASY_OFFSET), offset)
    if steering < 0:  # with few scores, the radius was slow to shrink
        steering *= len(ordered) / tracker["memory"]
    return steering * spread


def _quantile_since_break(tracker: Section, quantile: float) -> float | None:
    """Return the quantile of the latest scores alone, if too many of them exceed `quantile` for chance."""
    level = tracker["level"]
    found = []
    for window in BREAK_WINDOWS:
        latest = tracker["scores"][-round(window * math.sqrt(tracker["overlap"])) :]
        miss_rate = min(np.mean(latest > quantile), 1 - 1e-9)
        if miss_rate <= 1 - level:
            continue
        of_misses = miss_rate * math.log(miss_rate / (1 - level))
        of_hits = (1 - miss_rate) * math.log((1 - miss_rate) / level)
        if window * (of_misses + of_hits) > BREAK_EVIDENCE:
            found.append(max(float(np.quantile(latest, level)), MIN_RADIUS))
    return max(found, default=None)
