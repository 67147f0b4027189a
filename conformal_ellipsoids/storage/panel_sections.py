"""The sections of a panel's calibration."""

from __future__ import annotations

from ..conformal.models.pool.model import Pool
from ..conformal.models.pool.paths import Paths
from ..conformal.models.pool.spreads import SpreadModel
from ..conformal.panel.bank import PanelBank
from ..conformal.panel.state import PanelState, Round
from ..conformal.record import Record
from ..conformal.totals.bank import TotalsRecord
from ..conformal.totals.state import Members, PendingTotals, TotalsState
from ..conformal.totals.sums import Sums
from ..inputs.groupings import Groupings
from ..inputs.panel import Panel
from ..inputs.panel_covariates import PanelCovariates
from ..inputs.windows import Windows
from .schema import Key, ListOf, OneOf, Schema
from .shared_sections import ELLIPSOIDS, FOCUS, MARGINS, OUTCOMES, SETTINGS, TARGETS, TIMELINE
from .split_sections import REGION_MODEL
from .version1_panel import Version1PanelModel
from .version2_panel import Version2PanelModel, Version2Pool

SERIES = Schema(
    Panel, ids="ids", offsets="offsets", firsts="firsts", values="values", timeline=Key("timeline", TIMELINE)
)
COVARIATES = Schema(PanelCovariates, keys="keys", table="table")
WINDOWS = Schema(
    Windows, series="series", origins="origins", forecasts="forecasts", scales="scales", quantiles="quantiles"
)
PENDING = Schema(
    Round,
    windows=Key("windows", WINDOWS),
    regions=Key("regions", ELLIPSOIDS),
    radii="radii",
    margins=Key("margins", MARGINS),
    issued_at="issued_at",
)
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
    quantiles="quantiles",
)
SPREADS = Schema(SpreadModel, moments="moments", step_sizes="step_sizes", slopes="slopes")
POOL = Schema(
    Pool,
    settings=Key("settings", SETTINGS),
    spreads=Key("model", SPREADS),
    gap="gap",
    typical_unit="typical_unit",
    weights="weights",
    blend="blend",
    factor="factor",
    allowance="allowance",
    highest_peak="highest_peak",
    event_dates="event_dates",
    correlation="correlation",
    simulated_scores="simulated_scores",
    simulated_distances="simulated_distances",
)
RECORD = Schema(
    Record,
    outcomes=Key("outcomes", OUTCOMES),
    distances="distances",
    groups="groups",
    issued_at="issued_at",
    known_at="known_at",
)
LEARNED = Schema(
    PanelBank,
    pool=Key("pool", POOL),
    bare_pool=Key("bare_pool", POOL),
    focus=Key("focus", FOCUS),
    record=Key("record", RECORD),
    fitted_at="fitted_at",
)
SUMS = Schema(
    Sums,
    keys="keys",
    predictions="predictions",
    means="means",
    deviations="deviations",
    variances="variances",
    quantiles="quantiles",
    may_be_negative="may_be_negative",
    may_be_fractional="may_be_fractional",
    surprises="surprises",
    errors="errors",
    known_deviations="known_deviations",
)
MEMBERS = Schema(Members, series="series", origins="origins", means="means", deviations="deviations")
PENDING_TOTALS = Schema(
    PendingTotals,
    members=Key("members", MEMBERS),
    sums=Key("sums", SUMS),
    margins=Key("margins", MARGINS),
    regions=Key("regions", ELLIPSOIDS),
    radii="radii",
    issued_at="issued_at",
)
TOTALS = Schema(
    TotalsState,
    groupings=Key("groupings", Schema(Groupings, named="named", codes="codes", values="values")),
    offsets="offsets",
    record=Key("record", Schema(TotalsRecord, issued=Key("issued", RECORD), labels="labels", errors="errors")),
    pending=Key("pending", ListOf(PENDING_TOTALS)),
    last_origin="last_origin",
)
VERSION_1_MODEL = Schema(Version1PanelModel, model=Key("model", REGION_MODEL), season="season", scores="scores")
VERSION_2_POOL = Schema(
    Version2Pool,
    settings=Key("settings", SETTINGS),
    spreads=Key("model", SPREADS),
    rough_slopes="rough_slopes",
    gap="gap",
    typical_unit="typical_unit",
    factor="factor",
    trait_edges="trait_edges",
    kinds="kinds",
    scores="scores",
    allowances="allowances",
)
VERSION_2_MODEL = Schema(
    Version2PanelModel, pool=Key("pool", VERSION_2_POOL), bare_pool=Key("bare_pool", VERSION_2_POOL)
)
PANEL = Schema(
    PanelState,
    settings=Key("settings", SETTINGS),
    targets=Key("targets", TARGETS),
    focus=Key("focus", FOCUS),
    series=Key("panel", SERIES),
    paths=Key("paths", PATHS),
    learned=Key("learned", LEARNED),
    inherited=Key("inherited", OneOf(version1=VERSION_1_MODEL, version2=VERSION_2_MODEL)),
    pending=Key("pending", ListOf(PENDING)),
    totals=Key("totals", TOTALS),
    gap="gap",
    groups="groups",
    group_names="group_names",
    last_origins="last_origins",
    sample_limit="sample_limit",
    n_new="n_new",
    offset="offset",
    model_name="model_name",
)
