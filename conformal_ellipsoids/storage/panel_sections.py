"""The sections of a panel's calibration."""

from __future__ import annotations

from ..conformal.panel.state import PanelState, PendingRegions
from ..inputs.panel import Panel
from .schema import Key, ListOf, Schema
from .shared_sections import ELLIPSOIDS, FOCUS, SETTINGS, TARGETS, TIMELINE, TRACKER
from .split_sections import REGION_MODEL

SERIES = Schema(
    Panel, ids="ids", offsets="offsets", firsts="firsts", values="values", timeline=Key("timeline", TIMELINE)
)
PENDING = Schema(PendingRegions, series="series", rows="rows", unit=Key("unit", ELLIPSOIDS), radius="radius")
PANEL = Schema(
    PanelState,
    settings=Key("settings", SETTINGS),
    targets=Key("targets", TARGETS),
    focus=Key("focus", FOCUS),
    min_history="min_history",
    series=Key("panel", SERIES),
    model=Key("model", REGION_MODEL),
    tracker=Key("tracker", TRACKER),
    pending=Key("pending", ListOf(PENDING)),
)
