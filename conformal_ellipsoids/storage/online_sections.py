"""The sections of an online calibration."""

from __future__ import annotations

from ..conformal.online.correction import Correction, Signals
from ..conformal.online.path_model import Dynamics, PathModel
from ..conformal.online.state import OnlineState
from ..conformal.online.stream import OnlineCalibration, PendingRegion
from ..conformal.online.volatility import Volatility
from ..forecasting.history import KeptHistory
from ..inputs.forecast_log import ForecastLog
from .schema import Key, ListOf, Schema
from .shared_sections import COORDINATES, ELLIPSOIDS, FOCUS, SETTINGS, TARGETS, TIMELINE, TRACKER

LOG = Schema(ForecastLog, first_tick="first", truth="truth", origins="origins", forecasts="forecasts")
HISTORY = Schema(KeptHistory, first_tick="first", values="values", covariates="X", first_unseen="seen", form="form")
SIGNALS = Schema(Signals, season="season", limits="limits")
CORRECTION = Schema(Correction, slopes="slopes", lags="lags")
VOLATILITY = Schema(Volatility, season="season", stride="stride", cap="cap", mean="mean", exponents="exponents")
DYNAMICS = Schema(
    Dynamics,
    signals=Key("signals", SIGNALS),
    correction=Key("correction", CORRECTION),
    volatility=Key("volatility", VOLATILITY),
)
PATH_MODEL = Schema(
    PathModel,
    coordinates=Key("frame", COORDINATES),
    dynamics=Key("dynamics", DYNAMICS),
    center="center",
    inner="inner",
    outer="outer",
    shape_selection="shape_selection",
)
PENDING = Schema(PendingRegion, origin="origin", unit=Key("unit", ELLIPSOIDS), radius="radius")
CALIBRATION = Schema(
    OnlineCalibration,
    settings=Key("settings", SETTINGS),
    focus=Key("focus", FOCUS),
    log=Key("log", LOG),
    start="start",
    model=Key("model", PATH_MODEL),
    fitted_at="fitted_at",
    due="due",
    pending=Key("pending", ListOf(PENDING)),
    tracker=Key("tracker", TRACKER),
)
ONLINE = Schema(
    OnlineState,
    targets=Key("targets", TARGETS),
    timeline=Key("timeline", TIMELINE),
    indexed="indexed",
    anchor="anchor",
    calibration=Key("stream", CALIBRATION),
)
