"""Our regions beside the usual alternatives, on a user's own data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array
from ..conformal.online.state import CalibratedOnline, path_residuals
from ..conformal.split.calibration import Calibrated, row_residuals
from ..conformal.split.calibrator import EllipsoidCalibrator
from ..geometry.regions import Regions, parts_of
from ..inputs.aliases import Table
from ..regression import EllipsoidRegressor
from . import baselines
from .baselines import Outcome
from .coverage import known_rows

OURS = "conformal ellipsoid"


def compare(
    calibrated: Calibrated | CalibratedOnline, *holdout: Table, missing: str = "raise", **options: Any
) -> pd.DataFrame:
    """Measure these regions beside per-target MAPIE intervals, a ball and a covariance ellipsoid.

    The alternatives surround the same predictions, and are calibrated once on the same residuals.

    Args:
        calibrated: A calibrator or a wrapper, after `conformalize`. Panels are not compared.
        holdout: New data: `X, y` for an `EllipsoidRegressor`; `y_true, y_pred` and any `X` for an
            `EllipsoidCalibrator`; and the arguments of `backtest` for a forecaster or an `OnlineCalibrator`.
        missing: "raise", or "drop" to leave out holdout rows whose truth has NaN.
        options: Passed on to `predict_region` or `backtest`.

    Returns:
        A row a method: its joint `coverage`; its `size`, the mean of volume^(1 / d); and its `relative_size` and the
        `relative_width` of its per-target bands, both to ours. A `note` says why a method has no figures.
    """
    if isinstance(calibrated, CalibratedOnline):
        regions, y_true = calibrated.backtest(*holdout, **options)  # type: ignore[attr-defined]
        return comparison(regions, y_true, path_residuals(calibrated), missing)
    if isinstance(calibrated, EllipsoidRegressor) and len(holdout) == 2:
        regions, y_true = calibrated.predict_region(holdout[0], **options), holdout[1]
    elif isinstance(calibrated, EllipsoidCalibrator) and len(holdout) >= 2:
        regions, y_true = calibrated.predict_region(*holdout[1:], **options), holdout[0]
    else:
        raise ValueError(
            "Call compare(regressor, X, y), compare(calibrator, y_true, y_pred) or compare(forecaster, holdout); got "
            f"{type(calibrated).__name__} and {len(holdout)} more arguments."
        )
    return comparison(regions, y_true, row_residuals(calibrated), missing)


def comparison(regions: Regions, y_true: Any, residuals: Array, missing: str = "raise") -> pd.DataFrame:
    """Return the table of `compare`. Sizes are over the coordinates that are not flat."""
    truth = parts_of(regions).layout.read(y_true, "y_true")
    known = known_rows(truth, regions.index, missing)
    regions, truth = regions[known], truth[known]
    level, free = regions.confidence_level, np.asarray(~parts_of(regions).ellipsoids.flat.all(axis=0))
    if not free.any():
        raise ValueError("The residuals are constant, so every method gives a point. There is nothing to compare.")
    errors = truth - regions.prediction
    ours = Outcome(
        parts_of(regions).ellipsoids.contains(truth),
        regions.size.mean(),
        parts_of(regions).ellipsoids.half_widths().mean(axis=0),
    )
    methods: dict[str, Callable[[], Outcome]] = {
        OURS: lambda: ours,
        "covariance ellipsoid": lambda: baselines.covariance_ellipsoid(residuals[:, free], errors[:, free], level),
        "ball": lambda: baselines.ball(residuals[:, free], errors[:, free], level),
        "MAPIE, Bonferroni": lambda: baselines.box(residuals, errors, baselines.bonferroni(level, len(free)), free),
        "MAPIE, per target": lambda: baselines.box(residuals, errors, level, free),
    }
    rows: dict[str, tuple[Any, ...]] = {}
    for name, method in methods.items():
        try:
            hits, size, half_widths = method()
        except baselines.TooFewRows as reason:
            rows[name] = (np.nan, np.nan, np.nan, np.nan, str(reason))
        else:
            widths = (half_widths[free] if len(half_widths) == len(free) else half_widths) / ours.half_widths[free]
            rows[name] = (hits.mean(), size, size / ours.size, np.prod(widths ** (1 / len(widths))), "")
    columns = ["coverage", "size", "relative_size", "relative_width", "note"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"), columns)
