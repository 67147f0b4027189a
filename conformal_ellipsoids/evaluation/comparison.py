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
from ..geometry.regions import Regions, parts_of
from ..inputs.aliases import Missing, Table
from ..inputs.quantiles import at_levels
from ..regression import EllipsoidRegressor
from ..wrapping import Wrapper, calibrator_of
from . import baselines
from .baselines import Outcome
from .coverage import known_rows

OURS = "conformal ellipsoid"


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
        ellipsoid's; and the `relative_width` of its reach along each target, to our joint bands'. A `note` says why a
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
        regions, y_true = calibrated.predict_region(holdout[0], **options), holdout[1]
    elif isinstance(calibrated, EllipsoidCalibrator) and len(holdout) >= 2:
        regions, y_true = calibrated.predict_region(*holdout[1:], **options), holdout[0]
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

    `own` is (2, n, d). `units` (n, 1) are those of each row, in which `residuals` already are.
    """
    truth = parts_of(regions).layout.read(y_true, "y_true")
    known = known_rows(truth, regions.index, missing)
    regions, truth = regions[known], truth[known]
    level, free = regions.confidence_level, np.asarray(~parts_of(regions).ellipsoids.flat.all(axis=0))
    if not free.any():
        raise ValueError("The residuals are constant, so every method gives a point. There is nothing to compare.")
    units = np.ones((len(truth), 1)) if units is None else units[known]
    errors = (truth - regions.prediction) / units
    ours = Outcome(
        parts_of(regions).ellipsoids.contains(truth),
        (regions.size / units[:, 0]).mean(),
        (parts_of(regions).ellipsoids.half_widths() / units).mean(axis=0),
    )
    lower, upper = parts_of(regions).band_ends("all")
    bands = baselines.between(*(each[:, free] / units for each in (truth, lower, upper)))
    methods: dict[str, Callable[[], Outcome]] = {
        OURS: lambda: ours,
        "conformal bands": lambda: bands,
        "calibrated box": lambda: baselines.calibrated_box(residuals[:, free], errors[:, free], level),
        "covariance ellipsoid": lambda: baselines.covariance_ellipsoid(residuals[:, free], errors[:, free], level),
        "ball": lambda: baselines.ball(residuals[:, free], errors[:, free], level),
        "MAPIE, Bonferroni": lambda: baselines.box(residuals, errors, baselines.bonferroni(level, len(free)), free),
        "MAPIE, per target": lambda: baselines.box(residuals, errors, level, free),
    }
    if own is not None:
        methods["model's own intervals"] = lambda: baselines.between(
            truth[:, free] / units, *own[:, known][:, :, free] / units
        )
    rows: dict[str, tuple[Any, ...]] = {}
    for name, method in methods.items():
        try:
            hits, size, half_widths = method()
        except baselines.TooFewRows as reason:
            rows[name] = (np.nan, np.nan, np.nan, np.nan, str(reason))
        else:
            widths = (half_widths[free] if len(half_widths) == len(free) else half_widths) / bands.half_widths
            rows[name] = (hits.mean(), size, size / ours.size, np.prod(widths ** (1 / len(widths))), "")
    columns = ["coverage", "size", "relative_size", "relative_width", "note"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"), columns)


def own_intervals(regions: Regions) -> Array | None:
    """Return the ends (2, n, d) of the model's own intervals at the regions' level, if it gave them all."""
    own = parts_of(regions).own_quantiles
    if own is None or np.isnan(own).any():
        return None
    tail = (1 - regions.confidence_level) / 2
    return np.moveaxis(at_levels(own, [tail, 1 - tail]), 2, 0)
