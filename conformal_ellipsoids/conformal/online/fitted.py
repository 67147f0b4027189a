"""The fitted attributes of an online calibration."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...arguments import Array
from ..fitted import Fitted
from ..models.paths.model import PathModel
from .state import OnlineState


class CalibratedOnline(Fitted[OnlineState]):
    """The fitted attributes of an online calibration."""

    @property
    def residuals_(self) -> Array:
        """Truth minus forecast for each complete path, (origins, horizon, k). Updates keep about the latest 2,400."""
        log = self._fitted.calibration.log
        return log.residuals(log.complete())[:, self._fitted.gap :]

    @property
    def conformity_scores_(self) -> Array:
        """The recent scores: each path's distance in the ellipsoid that it was given before its truth.

        Paths from the calibration itself are scored by cross-validation.
        """
        return np.array(self._fitted.tracker.scores)

    @property
    def radius_(self) -> float:
        """The radius of the next region, on the scale of the scores."""
        return self._fitted.tracker.radius(self._fitted.calibration.simulated)

    @property
    def radius_source_(self) -> str:
        """What the next radius mostly rests on: "ranks" of the paths' own scores, or, while those are few, the
        "error model", which builds paths from the one-step errors."""
        calibration = self._fitted.calibration
        is_ranked = calibration.simulated is None or self._fitted.tracker.rests_on_ranks(calibration.settings.level)
        return "ranks" if is_ranked else "error model"

    @property
    def spikes_(self) -> pd.Index:
        """The times whose one-step errors were set aside, at the latest refit, so as not to bend the shape."""
        state = self._fitted
        log, model = state.calibration.log, state.calibration.model
        ticks = model.spikes if isinstance(model, PathModel) else np.zeros(0, dtype=int)
        return state.timeline.labels(log.first - log.now, 0)[ticks - log.first]

    @property
    def rank_(self) -> int:
        """The dimension of the residual paths' span."""
        return self._fitted.horizon * self._fitted.calibration.model.coordinates.span.rank

    @property
    def shape_selection_(self) -> pd.DataFrame:
        """The estimate of one step's shape at the latest refit, with its shrinkage and held-out `size`."""
        return self._fitted.calibration.model.shape_selection.copy()


def path_residuals(calibrated: CalibratedOnline) -> Array:
    """Return the residuals (paths, d) of the regions' own targets, for rival methods to calibrate on."""
    residuals, focus = calibrated.residuals_, calibrated._fitted.focus
    return focus.apply(residuals.reshape(len(residuals), -1)) if focus else residuals.reshape(len(residuals), -1)


def target_names(calibrated: CalibratedOnline) -> pd.Index:
    return calibrated._fitted.targets.names
