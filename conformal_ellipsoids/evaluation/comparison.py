"""Our regions beside the usual alternatives, on a user's own data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array
from ..conformal.fitted import Fitted
from ..conformal.online.calibrator import OnlineCalibrator, path_residuals
from ..conformal.panel.calibrator import PanelCalibrator, pooled_residuals
from ..conformal.split.calibrator import EllipsoidCalibrator, row_residuals
from ..geometry.regions import RegionParts, Regions, parts_of
from ..inputs.aliases import Missing, Table
from ..inputs.quantiles import at_levels
from ..regression import EllipsoidRegressor
from ..wrapping import Wrapper, calibrator_of
from . import baselines
from .baselines import Outcome
from .coverage import known_rows

OURS = "conformal ellipsoid"

OUR_BANDS = "conformal bands"


def compare(
    calibrated: Fitted[Any] | Wrapper[Any], *holdout: Table, missing: Missing = "raise", **options: Any
) -> pd.DataFrame:
    """Measure these regions and their bands beside a calibrated box, MAPIE, a ball and a covariance ellipsoid.

    The alternatives surround the same predictions, and are calibrated once on the same residuals. A long backtest
    with columns such as `ETS-lo-90` adds the model's own intervals.

    Args:
        calibrated: A calibrator or a wrapper, after `conformalize`. In a panel, the alternatives are pooled over
            series in units of each one's mean move, and so are sizes and widths.
        holdout: New data: `X, y` for an `EllipsoidRegressor`; `y_true, y_pred` and any `X` for an
            `EllipsoidCalibrator`; and the arguments of `backtest` for any other.
        missing: "raise", or "drop" to leave out holdout rows whose truth has NaN.
        options: Passed on to `predict_region` or `backtest`.

    Returns:
        A row a method: its joint `coverage`; its `size`, the mean of volume^(1 / d); its `relative_size`, to our
        ellipsoid's; and the `relative_width` of its bounding box, to our simultaneous bands'. A `note` says why a
        method has no figures.
    """
    calibrator = calibrator_of(calibrated)
    if isinstance(calibrator, OnlineCalibrator):
        regions, y_true = calibrated.backtest(*holdout, **options)  # type: ignore[union-attr]
        return comparison(regions, y_true, path_residuals(calibrator), missing, own_intervals(regions))
    if isinstance(calibrator, PanelCalibrator):
        regions, y_true = calibrated.backtest(*holdout, **options)  # type: ignore[union-attr]
        residuals, units = pooled_residuals(calibrator, regions)
        return comparison(regions, y_true, residuals, missing, own_intervals(regions), units)
    if isinstance(calibrated, EllipsoidRegressor) and len(holdout) == 2:
        X, y_true = holdout
        regions = calibrated.predict_region(X, **options)
    elif isinstance(calibrated, EllipsoidCalibrator) and len(holdout) >= 2:
        y_true, *arguments = holdout
        regions = calibrated.predict_region(*arguments, **options)
    else:
        raise ValueError(
            "Call compare(regressor, X, y), compare(calibrator, y_true, y_pred) or compare(forecaster, holdout); got "
            f"{type(calibrated).__name__} and {len(holdout)} more arguments."
        )
    return comparison(regions, y_true, row_residuals(calibrator), missing)


def comparison(
    regions: Regions,
    y_true: Any,
    residuals: Array,
    missing: str = "raise",
    own: Array | None = None,
    units: Array | None = None,
) -> pd.DataFrame:
    """Return the table of `compare`. Sizes are over the coordinates that are not flat.

    `own` holds the ends (2, n, d) of the model's own intervals. `units` (n, 1) are each row's unit, and `residuals`
    are already divided by theirs.
    """
    truth = parts_of(regions).layout.read(y_true, "y_true")
    if units is None:
        units = np.ones((len(truth), 1))
    known = known_rows(truth, regions.index, missing)
    parts = parts_of(regions).take(known)
    truth = truth[known]
    units = units[known]
    free = np.asarray(~parts.ellipsoids.flat.all(axis=0))
    if not free.any():
        raise ValueError("The residuals are constant, so every method gives a point. There is nothing to compare.")

    def between(lower: Array, upper: Array) -> Outcome:
        return baselines.between(truth[:, free] / units, lower[:, free] / units, upper[:, free] / units)

    outcomes: dict[str, Outcome | str] = {
        OURS: _our_ellipsoids(parts, truth, units),
        OUR_BANDS: between(*parts.band_ends("all")),
        **_alternatives(residuals, (truth - parts.prediction) / units, parts.level, free),
    }
    if own is not None:
        outcomes["model's own intervals"] = between(*own[:, known])
    return _table(outcomes, free)


def _our_ellipsoids(parts: RegionParts, truth: Array, units: Array) -> Outcome:
    ellipsoids = parts.ellipsoids
    size = (ellipsoids.size() / units[:, 0]).mean()
    return Outcome(ellipsoids.contains(truth), size, (ellipsoids.half_widths() / units).mean(axis=0))


def _alternatives(residuals: Array, errors: Array, level: float, free: Array) -> dict[str, Outcome | str]:
    """Return how each of the usual methods did, or why it could not be calibrated."""
    on_free_targets = (residuals[:, free], errors[:, free], level)
    simultaneous_level = baselines.bonferroni(level, len(free))
    return {
        "calibrated box": _attempt(baselines.calibrated_box, *on_free_targets),
        "covariance ellipsoid": _attempt(baselines.covariance_ellipsoid, *on_free_targets),
        "ball": _attempt(baselines.ball, *on_free_targets),
        "MAPIE, Bonferroni": _attempt(baselines.box, residuals, errors, simultaneous_level, free),
        "MAPIE, per target": _attempt(baselines.box, residuals, errors, level, free),
    }


def _attempt(method: Callable[..., Outcome], *arguments: Any) -> Outcome | str:
    try:
        return method(*arguments)
    except baselines.TooFewRows as reason:
        return str(reason)


def _table(outcomes: dict[str, Any], free: Array) -> pd.DataFrame:
    """Return a row for each outcome, or for the reason why there is none."""
    rows: list[tuple[Any, ...]] = []
    for outcome in outcomes.values():
        if isinstance(outcome, str):
            rows.append((np.nan, np.nan, np.nan, np.nan, outcome))
            continue
        hits, size, half_widths = outcome
        if len(half_widths) == len(free):
            half_widths = half_widths[free]
        ratios = half_widths / outcomes[OUR_BANDS].half_widths
        geometric_mean = np.prod(ratios ** (1 / len(ratios)))
        rows.append((hits.mean(), size, size / outcomes[OURS].size, geometric_mean, ""))
    columns = ["coverage", "size", "relative_size", "relative_width", "note"]
    return pd.DataFrame(rows, pd.Index(list(outcomes), name="method"), columns)


def own_intervals(regions: Regions) -> Array | None:
    """Return the ends (2, n, d) of the model's own intervals at the regions' level, if it gave them all."""
    own = parts_of(regions).own_quantiles
    if own is None or np.isnan(own).any():
        return None
    tail = (1 - regions.confidence_level) / 2
    return np.moveaxis(at_levels(own, [tail, 1 - tail]), 2, 0)
