"""Did calibration help? The model's own quantiles beside the calibrated ones, on holdout truth."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arguments import Array
from ..geometry.claims import Quantities
from ..geometry.regions import RegionParts
from ..inputs.quantiles import LEVELS, MIDDLE, at_levels
from .bands import within
from .findings import OwnQuantiles
from .uncertainty import Timing, mean_margin

OUTERMOST = 0.1  # most models give the levels from 0.1 to 0.9, and none should be scored on tails that we drew
NEGLIGIBLE = 0.01  # a difference in loss that decides nothing, however sure it is
MAX_MARGIN = 0.1  # with a wider margin of error, finding no difference says nothing

LEVEL_ROUNDING = 1e-9  # in floats, 1 - 0.9 is just below 0.1


def pinball_loss(truth: Array, quantiles: Array, levels: Array) -> Array:
    """Return each value's loss, averaged over the last axis of `quantiles`. The true quantiles minimise it.

    >>> pinball_loss(np.array([3.0]), np.array([[1.0, 4.0]]), np.array([0.25, 0.75]))
    array([0.375])
    """
    errors = truth[..., None] - quantiles
    return np.asarray(np.maximum(levels * errors, (levels - 1) * errors).mean(axis=-1))


def measure_own_quantiles(parts: RegionParts, truth: Array, timing: Timing | None) -> OwnQuantiles | None:
    """Compare the model's quantiles with the calibrated ones, on the values that it gave any for. None if none."""
    if parts.own_quantiles is None or parts.distribution is None:
        return None
    is_judged = ~np.isnan(parts.own_quantiles[..., MIDDLE])
    if not is_judged.any():
        return None
    limits = parts.ellipsoids.limits
    tail = (1 - parts.level) / 2
    # Levels beyond the calibrated one may have no rank.
    levels = LEVELS[np.minimum(LEVELS, 1 - LEVELS) > max(tail, OUTERMOST) - LEVEL_ROUNDING]
    own = at_levels(parts.own_quantiles, [tail, 1 - tail, *levels])
    if limits is not None:
        own = own.clip(*limits[..., None])
    rivals = [own[..., 2:], parts.distribution.quantiles(Quantities(), levels, limits)]
    losses = np.where(is_judged, [pinball_loss(truth, each, levels) for each in rivals], 0)
    widths = np.where(is_judged, [each[..., -1] - each[..., 0] for each in rivals], 0)
    own_loss, our_loss = (losses / _units(losses, widths, parts, timing)).sum(axis=2)
    ratio, margin = _ratio(our_loss, own_loss, timing)
    columns = {
        **_coverages(parts, truth, within(truth, own[..., 0], own[..., 1]), is_judged),
        "pinball_loss": losses[:, is_judged].mean(axis=1),
        "relative_loss": [1.0, ratio],
    }
    table = pd.DataFrame(columns, pd.Index(["model", "calibrated"], name="quantiles"))
    return OwnQuantiles(table, _verdict(ratio, margin), levels)


def _coverages(parts: RegionParts, truth: Array, in_own: Array, is_judged: Array) -> dict[str, list[float]]:
    """Return the pointwise and the simultaneous coverage, each of the model's intervals and then of our bands."""

    def pointwise(inside: Array) -> float:
        return float(inside[is_judged].mean())

    def simultaneous(inside: Array) -> float:
        return float((inside | ~is_judged)[is_judged.any(axis=1)].all(axis=1).mean())

    return {
        "coverage": [pointwise(in_own), pointwise(within(truth, *parts.band_ends("each")))],
        "joint_coverage": [simultaneous(in_own), simultaneous(within(truth, *parts.band_ends("all")))],
    }


def _units(losses: Array, widths: Array, parts: RegionParts, timing: Timing | None) -> Array:
    """Return the unit (n, d) of each value's series, so that all series count alike.

    It is the quantiles' mean width, or their mean loss if that is larger. The loss alone would favour narrow quantiles.
    """
    if timing is not None and parts.layout.is_panel:
        series = timing.series[:, None]
    else:
        series = parts.layout.targets.labels.get_level_values(-1).factorize()[0]
    series = np.broadcast_to(series, losses.shape[1:])
    sums = [np.bincount(series.ravel(), each.mean(axis=0).ravel()) for each in (widths, losses)]
    units = np.maximum(*sums) / np.bincount(series.ravel())
    return np.where(units > 0, units, 1)[series]


def _ratio(ours: Array, own: Array, timing: Timing | None) -> tuple[float, float]:
    """Return the ratio of the rows' mean losses, and half the width of its 95% interval by the delta method."""
    if not own.any() and not ours.any():
        return 1.0, 0.0
    if not own.any():
        return np.inf, 0.0
    ratio = ours.mean() / own.mean()
    return float(ratio), mean_margin(ours - ratio * own, timing) / own.mean()


def _verdict(ratio: float, margin: float) -> str:
    if np.isinf(ratio):
        return "The model's own quantiles were better: they had no loss at all."
    difference = abs(ratio - 1)
    change = f"{difference:.1%} {'lower' if ratio < 1 else 'higher'}"
    if difference > max(margin, NEGLIGIBLE):
        if ratio < 1:
            return f"Calibration improved the model's own quantiles: the pinball loss is {change}."
        return f"The model's own quantiles were better: calibration made the pinball loss {change}."
    if margin > MAX_MARGIN:
        return (
            f"The test is too short to tell whether calibration improved the model's own quantiles: the pinball loss "
            f"is {change}, which may be chance."
        )
    reason = "within chance" if difference <= margin else "too little to matter"
    return (
        f"The model's own quantiles were as good as the calibrated ones: the pinball losses differ by "
        f"{difference:.1%}, which is {reason}."
    )
