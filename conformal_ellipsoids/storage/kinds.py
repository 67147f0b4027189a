"""The kinds of file: which sections each class saves, beside its options."""

from __future__ import annotations

from typing import NamedTuple

from .online_sections import HISTORY, ONLINE
from .panel_sections import COVARIATES, PANEL
from .schema import Key
from .split_sections import LEARNED, SPLIT


class Kind(NamedTuple):
    wraps_model: bool
    sections: dict[str, Key]  # one whose attribute is absent is null


KINDS = {
    "EllipsoidCalibrator": Kind(False, {"split": Key("_state", SPLIT)}),
    "EllipsoidRegressor": Kind(True, {"split": Key("_state", SPLIT), "learned": Key("_learned", LEARNED)}),
    "OnlineCalibrator": Kind(False, {"online": Key("_state", ONLINE)}),
    "EllipsoidForecaster": Kind(True, {"online": Key("_state", ONLINE), "history": Key("_history", HISTORY)}),
    "PanelCalibrator": Kind(False, {"panel": Key("_state", PANEL)}),
    "PanelForecaster": Kind(True, {"panel": Key("_state", PANEL), "covariates": Key("_covariates", COVARIATES)}),
}
