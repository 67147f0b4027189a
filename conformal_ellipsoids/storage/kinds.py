"""The kinds of file: which sections each class saves, beside its options."""

from __future__ import annotations

from typing import NamedTuple

from ..conformal.online.calibrator import OnlineCalibrator
from ..conformal.panel.calibrator import PanelCalibrator
from ..conformal.split.calibrator import EllipsoidCalibrator
from ..forecasting.forecaster import EllipsoidForecaster
from ..forecasting.panel_forecaster import PanelForecaster
from ..regression import EllipsoidRegressor
from ..wrapping import Wrapper
from .online_sections import HISTORY, ONLINE
from .panel_sections import COVARIATES, PANEL
from .schema import Codec, Key
from .split_sections import LEARNED, SPLIT


class Kind(NamedTuple):
    build: type
    section: str  # which holds the calibrator's state
    codec: Codec
    extras: dict[str, Key]  # a wrapper's own sections; one whose attribute is absent is null

    @property
    def wraps_model(self) -> bool:
        return issubclass(self.build, Wrapper)


KINDS = {
    "EllipsoidCalibrator": Kind(EllipsoidCalibrator, "split", SPLIT, {}),
    "EllipsoidRegressor": Kind(EllipsoidRegressor, "split", SPLIT, {"learned": Key("_learned", LEARNED)}),
    "OnlineCalibrator": Kind(OnlineCalibrator, "online", ONLINE, {}),
    "EllipsoidForecaster": Kind(EllipsoidForecaster, "online", ONLINE, {"history": Key("_history", HISTORY)}),
    "PanelCalibrator": Kind(PanelCalibrator, "panel", PANEL, {}),
    "PanelForecaster": Kind(PanelForecaster, "panel", PANEL, {"covariates": Key("_covariates", COVARIATES)}),
}
