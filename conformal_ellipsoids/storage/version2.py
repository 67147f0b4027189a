"""The migration from format version 2, which knew nothing of a series' support, and whose panels had other pools."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..conformal.panel.state import PanelState
from ..conformal.totals.state import TotalsState
from ..inputs.groupings import Groupings
from .panel_sections import PANEL, TOTALS
from .values import Section


def migrate(content: Section) -> Section:
    """Return the content of a version 2 file as that of version 3."""
    migrated = Section(content)
    if "split" in content:
        migrated["split"] = _split(content["split"])
    if content.get("learned") is not None:
        migrated["learned"] = Section(content["learned"], model=_region_model(content["learned"]["model"]))
    if "online" in content:
        migrated["online"] = _online(content["online"])
    if "panel" in content:
        migrated["panel"] = _panel(content["panel"])
    return migrated


def _region_model(old: Section) -> Section:
    return Section(old, is_nonnegative=None, quantile_scales=None, blend=None)


def _split(old: Section) -> Section:
    """The file kept errors and no truth, so no rule of support is known."""
    ranked = old["ranked"]
    if ranked is not None:
        errors = ranked["errors"]
        ranked = Section(
            truth=errors,
            centers=np.zeros(errors.shape),
            half_widths=ranked["spreads"],
            edges=ranked["edges"],
            curves=None,
        )
    n_targets = len(old["model"]["coordinates"]["span"]["flat"])
    return Section(old, model=_region_model(old["model"]), ranked=ranked, tallies=np.zeros((3, n_targets), dtype=int))


def _online(old: Section) -> Section:
    """Support moves a negative centre to 0, so a frozen calibration goes without."""
    calibration = old["calibration"]
    settings = Section(calibration["settings"], keeps_support=calibration["settings"]["adaptive"])
    model = calibration["model"]
    # A model that the migration from version 1 has just fitted has steady sizes of its own.
    if model.get("volatility") is not None and "steady_sizes" not in model["volatility"]:
        model = Section(model, volatility=Section(model["volatility"], steady_sizes=None))
    log = Section(calibration["log"], quantiles=None)
    issued = calibration["issued"] and Section(calibration["issued"], curves=None)
    calibration = Section(calibration, settings=settings, model=model, log=log, issued=issued, blend=None)
    return Section(old, calibration=calibration)


def _panel(old: Section) -> Section:
    """New pools are fitted to the stored paths. The old model still gives the ellipsoids of a frozen panel."""
    settings = Section(old["settings"], keeps_support=True)
    latest_round = -1 if old["paths"] is None else int(old["paths"]["rounds"].max(initial=-1))
    pending = [
        Section(
            each,
            windows=Section(each["windows"], quantiles=None),
            radii=each.get("radii"),  # which only the migration from version 1 gives
            margins=None,
            issued_at=latest_round,
        )
        for each in old["pending"]
    ]
    paths = old["paths"] and Section(old["paths"], quantiles=None)
    totals = TOTALS.write(TotalsState.blank(Groupings.of(None).for_series(len(old["groups"]))))
    new = Section(old, totals=totals, settings=settings, paths=paths, pending=pending, learned=None, inherited=None)
    if old["pool"] is not None and old["pool"]["method"] == "version1":
        inherited = Section(old["pool"], model=_region_model(old["pool"]["model"]))
        return PANEL.write(_with_scorable_pending(PANEL.read(Section(new, inherited=inherited))))
    state = replace(_with_scorable_pending(PANEL.read(new).refitted()), n_new=old["n_new"])
    inherited = Section(method="version2", pool=_pool(old["pool"]), bare_pool=_pool(old["bare_pool"]))
    return Section(PANEL.write(state), inherited=None if settings["adaptive"] else inherited)


def _with_scorable_pending(state: PanelState) -> PanelState:
    """The file has the pending ellipsoids, but not the radii and margins that turn their truth into scores."""
    pending = []
    for issued in state.pending:
        if state.inherited is None:
            reissued, _ = state.round_of(issued.windows, state.settings.level)
            issued = replace(issued, radii=reissued.radii, margins=reissued.margins)
        elif issued.radii is None:
            issued = replace(issued, radii=np.full(len(issued.windows), state.radius))
        pending.append(issued)
    return replace(state, pending=tuple(pending))


def _pool(old: Section | None) -> Section | None:
    if old is None:
        return None
    settings = Section(old["settings"], keeps_support=False)
    return Section(old, settings=settings, rough_slopes=old["spreads"]["rough_slopes"])
