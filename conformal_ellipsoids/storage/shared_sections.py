"""Sections that several kinds of file have: labels, times and ellipsoids."""

from __future__ import annotations

from ..conformal.bank import Outcomes
from ..conformal.coordinates import ResidualCoordinates
from ..conformal.margins import Margins
from ..conformal.path_settings import PathSettings
from ..conformal.support import Support
from ..geometry.batch import EllipsoidBatch
from ..geometry.span import AffineSpan
from ..inputs.labels import Targets
from ..inputs.layout import Focus
from ..inputs.timeline import Timeline
from .schema import Key, Schema

TARGETS = Schema(Targets, names="names", steps="steps", named="named")
FOCUS = Schema(Focus, source=Key("source", TARGETS), weights="weights", targets=Key("targets", TARGETS))
TIMELINE = Schema(Timeline, latest="latest", step="step")
SPAN = Schema(AffineSpan, flat="flat", origin="origin", mixing="mixing", flat_width="flat_width")
COORDINATES = Schema(ResidualCoordinates, span=Key("span", SPAN), units="units")
ELLIPSOIDS = Schema(
    EllipsoidBatch,
    center="center",
    scale="scale",
    inner="inner",
    which="which",
    flat="flat",
    outer="outer",
    which_outer="which_outer",
)
SETTINGS = Schema(
    PathSettings,
    level="level",
    shape="shape",
    follows="follows",
    adaptive="adaptive",
    season="season",
    stride="stride",
    seed="seed",
    moves_center="moves_center",
    keeps_support="keeps_support",
)
SUPPORT = Schema(Support, is_nonnegative="is_nonnegative", is_whole="is_whole", resting_value="resting_value")
MARGINS = Schema(Margins, center="center", spreads="spreads", support=Key("support", SUPPORT), curves="curves")
OUTCOMES = Schema(Outcomes, margins=Key("margins", MARGINS), truth="truth")
