"""The sections of a panel's calibration."""

from __future__ import annotations

from ..conformal.models.pool.model import Pool
from ..conformal.models.pool.paths import Paths
from ..conformal.models.pool.spreads import SpreadModel
from ..conformal.panel.state import PanelState, Pending
from ..inputs.panel import Panel
from ..inputs.panel_covariates import PanelCovariates
from ..inputs.windows import Windows
from .schema import Key, ListOf, OneOf, Schema
from .shared_sections import ELLIPSOIDS, FOCUS, SETTINGS, TARGETS, TIMELINE
from .split_sections import REGION_MODEL
from .version1_panel import Version1Pool

SERIES = Schema(
    Panel, ids="ids", offsets="offsets", firsts="firsts", values="values", timeline=Key("timeline", TIMELINE)
)
COVARIATES = Schema(PanelCovariates, keys="keys", table="table")
WINDOWS = Schema(Windows, series="series", origins="origins", forecasts="forecasts", scales="scales")
PENDING = Schema(Pending, windows=Key("windows", WINDOWS), regions=Key("regions", ELLIPSOIDS))
PATHS = Schema(
    Paths,
    history="history",
    forecasts="forecasts",
    scales="scales",
    truth="truth",
    series="series",
    origins="origins",
    groups="groups",
    rounds="rounds",
)
SPREADS = Schema(SpreadModel, moments="moments", step_sizes="step_sizes", slopes="slopes", rough_slopes="rough_slopes")
POOL = Schema(
    Pool,
    settings=Key("settings", SETTINGS),
    spreads=Key("model", SPREADS),
    gap="gap",
    typical_unit="typical_unit",
    is_count="is_count",
    factor="factor",
    trait_edges="trait_edges",
    errors="errors",
    reaches="reaches",
    kinds="kinds",
    scores="scores",
    allowances="allowances",
)
VERSION_1_POOL = Schema(Version1Pool, model=Key("model", REGION_MODEL), season="season", scores="scores")
PANEL = Schema(
    PanelState,
    settings=Key("settings", SETTINGS),
    targets=Key("targets", TARGETS),
    focus=Key("focus", FOCUS),
    series=Key("panel", SERIES),
    paths=Key("paths", PATHS),
    pool=Key("pool", OneOf(pooled=POOL, version1=VERSION_1_POOL)),
    bare_pool=Key("bare_pool", POOL),
    pending=Key("pending", ListOf(PENDING)),
    gap="gap",
    groups="groups",
    group_names="group_names",
    last_origins="last_origins",
    sample_limit="sample_limit",
    n_new="n_new",
    offset="offset",
    model_name="model_name",
)
