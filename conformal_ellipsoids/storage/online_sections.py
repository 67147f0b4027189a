"""The sections of an online calibration."""

from __future__ import annotations

from ..conformal.models.paths.correction import Correction
from ..conformal.models.paths.model import ErrorDynamics, PathModel
from ..conformal.models.paths.signals import Signals
from ..conformal.models.paths.volatility import Volatility
from ..conformal.online.bank import IssuedLog
from ..conformal.online.calibration import OnlineCalibration, PendingRegions
from ..conformal.online.state import OnlineState
from ..conformal.radius.tracker import Tracker
from ..forecasting.history import KeptHistory
from ..inputs.forecast_log import ForecastLog
from .schema import Key, ListOf, OneOf, Schema
from .shared_sections import COORDINATES, ELLIPSOIDS, FOCUS, SETTINGS, TARGETS, TIMELINE
from .version1_online import Version1Dynamics, Version1PathModel

LOG = Schema(
    ForecastLog,
    first_tick="first",
    truth="truth",
    origins="origins",
    forecasts="forecasts",
    scales="scales",
    quantiles="quantiles",
)
HISTORY = Schema(KeptHistory, first_tick="first", values="values", covariates="X", first_unseen="seen", form="form")
SIGNALS = Schema(Signals, season="season", limits="limits")
CORRECTION = Schema(Correction, slopes="slopes", lags="lags", feedback="feedback")
DYNAMICS = Schema(
    ErrorDynamics,
    propagation="propagation",
    raw_usual="raw_usual",
    signals=Key("signals", SIGNALS),
    correction=Key("correction", CORRECTION),
    step_sizes="step_sizes",
    usual="usual",
)
VOLATILITY = Schema(
    Volatility,
    season="season",
    usual="usual",
    typical_level="typical_level",
    level_power="level_power",
    typical_scales="typical_scales",
    scale_power="scale_power",
    steady_sizes="steady_sizes",
    exponents="exponents",
)
PATH_MODEL = Schema(
    PathModel,
    coordinates=Key("coordinates", COORDINATES),
    dynamics=Key("dynamics", DYNAMICS),
    volatility=Key("volatility", VOLATILITY),
    factor="factor",
    follows_shape="follows_shape",
    shocks="shocks",
    lengths="lengths",
    spikes="spikes",
    shape_selection="shape_selection",
    seed="seed",
)
VERSION_1_DYNAMICS = Schema(
    Version1Dynamics,
    season="season",
    stride="stride",
    limits="limits",
    slopes="slopes",
    cap="cap",
    mean="mean",
    exponents="exponents",
)
VERSION_1_MODEL = Schema(
    Version1PathModel,
    coordinates=Key("coordinates", COORDINATES),
    dynamics=Key("dynamics", VERSION_1_DYNAMICS),
    center="center",
    inner="inner",
    outer="outer",
    shape_selection="shape_selection",
)
PENDING = Schema(PendingRegions, origins="origins", unit=Key("units", ELLIPSOIDS), radii="radii")
TRACKER = Schema(Tracker, level="level", overlap="overlap", scores="scores", offset="offset", frozen="frozen")
ISSUED = Schema(
    IssuedLog, origins="origins", centers="centers", spreads="spreads", steered_from="steered_from", curves="curves"
)
CALIBRATION = Schema(
    OnlineCalibration,
    settings=Key("settings", SETTINGS),
    focus=Key("focus", FOCUS),
    log=Key("log", LOG),
    start="start",
    model=Key("model", OneOf(one_step=PATH_MODEL, version1=VERSION_1_MODEL)),
    fitted_at="fitted_at",
    pending=Key("pending", ListOf(PENDING)),
    tracker=Key("tracker", TRACKER),
    issued=Key("issued", ISSUED),
    blend="blend",
)
ONLINE = Schema(
    OnlineState,
    targets=Key("targets", TARGETS),
    timeline=Key("timeline", TIMELINE),
    indexed="indexed",
    anchor="anchor",
    gap="gap",
    model_name="model_name",
    calibration=Key("calibration", CALIBRATION),
)
