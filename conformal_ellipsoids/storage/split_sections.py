"""The sections of a split calibration."""

from __future__ import annotations

from ..conformal.models.rows.features import FeatureEncoder
from ..conformal.models.rows.forest import Forest
from ..conformal.models.rows.local import Center, Correlation, Scale
from ..conformal.models.rows.model import Adjustments, RegionModel
from ..conformal.models.rows.ridge import RadialBasis
from ..conformal.split.bank import RankedRows
from ..conformal.split.calibration import LearnedModel, SplitCalibration
from .schema import Key, Schema
from .shared_sections import COORDINATES, FOCUS, TARGETS

FOREST = Schema(
    Forest,
    roots="roots",
    depths="depths",
    feature="feature",
    threshold="threshold",
    children="children",
    leaf="leaf",
    values="values",
)
FEATURES = Schema(
    FeatureEncoder,
    columns="columns",
    named="named",
    used="used",
    categories="categories",
    gaps="gaps",
    keep="keep",
    moments="moments",
)
BASIS = Schema(RadialBasis, landmarks="landmarks", width="width")
CENTER = Schema(Center, coefficients="coefficients", forest=Key("forest", FOREST), loadings="loadings")
SCALE = Schema(
    Scale,
    forest=Key("forest", FOREST),
    coefficients="coefficients",
    output="output",
    offsets="offsets",
    exponents="exponents",
)
CORRELATION = Schema(Correlation, forest=Key("forest", FOREST), strength="strength")
ADJUSTMENTS = Schema(
    Adjustments,
    features=Key("encoder", FEATURES),
    basis=Key("basis", BASIS),
    center=Key("center", CENTER),
    scale=Key("scale", SCALE),
    correlation=Key("correlation", CORRELATION),
    own_scale="own_scale",  # always null: anything else is no plain value, and is refused
)
REGION_MODEL = Schema(
    RegionModel,
    coordinates=Key("coordinates", COORDINATES),
    center="center",
    factor="factor",
    adjustments=Key("adjustments", ADJUSTMENTS),
    given_scales="given_scales",
    shape_selection="shape_selection",
    scale_selection="scale_selection",
    held_out="held_out",
    is_nonnegative="is_nonnegative",
    quantile_scales="quantile_scales",
    blend="blend",
)
LEARNED = Schema(
    LearnedModel, targets=Key("targets", TARGETS), focus=Key("focus", FOCUS), model=Key("model", REGION_MODEL)
)
RANKED = Schema(RankedRows, truth="truth", centers="centers", half_widths="half_widths", edges="edges", curves="curves")
SPLIT = Schema(
    SplitCalibration,
    targets=Key("targets", TARGETS),
    focus=Key("focus", FOCUS),
    model=Key("model", REGION_MODEL),
    level="level",
    assurance="assurance",
    scores="scores",
    group_edges="edges",
    groups="groups",
    n_rows="n_rows",
    residuals="residuals",
    ranked=Key("ranked", RANKED),
    tallies="tallies",
)
