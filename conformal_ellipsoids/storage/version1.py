"""The migration from format version 1, whose sections were the fields of the classes of that release."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..conformal.online.calibration import OnlineCalibration, PendingRegions
from ..conformal.panel.state import sample_limit
from ..conformal.radius.rank import conformal_radius
from ..conformal.radius.tracker import MIN_OFFSET, steering
from ..inputs.panel import id_hashes
from .online_sections import CALIBRATION, LOG
from .shared_sections import ELLIPSOIDS, FOCUS, SETTINGS
from .values import Section
from .version1_steering import saved_log_stretch


def migrate(kind: str, content: dict[str, Any]) -> Section:
    """Return the content of a version 1 file as that of version 2."""
    state = content["state"]
    migrated = Section(options=content["options"])
    if kind in ("EllipsoidCalibrator", "EllipsoidRegressor"):
        migrated["split"] = _split(state["_calibration"])
        migrated["learned"] = _learned(*state["_learned"]) if "_learned" in state else None
    elif kind == "PanelForecaster":
        migrated["panel"] = _panel(state["_state"])
        migrated["covariates"] = None
    else:
        migrated["online"] = _online(state["_state"])
    if kind == "EllipsoidForecaster":
        migrated["history"] = _renamed(state["_history"], first="first_tick", X="covariates", seen="first_unseen")
    return migrated


def _renamed(section: Section, **names: str) -> Section:
    return Section({names.get(name, name): value for name, value in section.items()})


def _coordinates(frame: Section) -> Section:
    return Section(span=_renamed(frame["span"], hair="flat_width"), units=frame["units"])


def _region_model(old: Section) -> Section:
    adjustments = old["adjustments"] and _renamed(old["adjustments"], encoder="features")
    return Section(old, coordinates=_coordinates(old["frame"]), adjustments=adjustments, held_out=None)


def _split(old: Section) -> Section:
    return Section(_renamed(old, edges="group_edges"), ranked=None, model=_region_model(old["model"]))


def _learned(targets: Section, focus: Section | None, model: Section) -> Section:
    return Section(targets=targets, focus=focus, model=_region_model(model))


def _settings(old: Section) -> Section:
    return Section(old, moves_center=old["follows"])


def _online(old: Section) -> Section:
    """A frozen calibration keeps its model. Any other is fitted again, and keeps its steering and pending regions."""
    stream = old["stream"]
    settings = _settings(stream["settings"])
    log = Section(_renamed(stream["record"], first="first_tick"), scales=None, quantiles=None)
    if not settings["adaptive"]:
        model = _frozen_path_model(stream["model"])
        return Section(
            old,
            model_name=None,
            gap=0,
            calibration=Section(stream, settings=settings, log=log, model=model, pending=[], issued=None),
        )
    focus = stream["focus"] and FOCUS.read(stream["focus"])
    calibration = OnlineCalibration.calibrate(
        LOG.read(log), SETTINGS.read(Section(settings, keeps_support=True)), focus
    )
    calibration = _with_pending(_with_steering(calibration, stream["tracker"]), stream)
    return Section(old, model_name=None, gap=0, calibration=CALIBRATION.write(calibration))


def _with_steering(calibration: OnlineCalibration, old_tracker: Section) -> OnlineCalibration:
    """Return the calibration whose radius is stretched by as much as past misses had stretched the saved one."""
    tracker = calibration.tracker
    unsteered = tracker.radius(calibration.simulated)
    steered = replace(tracker, offset=1.0).radius(calibration.simulated)
    spread = math.log(steered / unsteered) / steering(1.0)
    offset = _offset_for(saved_log_stretch(old_tracker) / spread)
    return replace(calibration, tracker=replace(tracker, offset=offset))


def _offset_for(wanted_steering: float) -> float:
    """Invert `steering`, which is offset × (1 + |offset|)."""
    size = (math.sqrt(1 + 4 * abs(wanted_steering)) - 1) / 2
    return max(math.copysign(size, wanted_steering), MIN_OFFSET)


def _with_pending(calibration: OnlineCalibration, stream: Section) -> OnlineCalibration:
    """Return the calibration that will score the saved pending regions.

    Each is the same ellipsoid as before, but is said to have the new radius, so that its score is on the new scale.
    """
    radius = calibration.tracker.radius(calibration.simulated)
    pending = []
    for each in stream["pending"]:
        saved_radius = each["radius"]
        if math.isnan(saved_radius):  # the calibration had too few scores when it reached this origin
            saved_radius = conformal_radius(stream["tracker"]["scores"], calibration.settings.level)
        units = ELLIPSOIDS.read(Section(each["unit"], which_outer=None)).stretched(saved_radius / radius)
        pending.append(PendingRegions(np.array([each["origin"]]), units, np.array([radius])))

    # The new fit has scored the pending paths whose truth is in. They are its latest, and must count only once.
    log = calibration.log
    origins = [each["origin"] for each in stream["pending"]]
    n_ended = np.isin(log.origins[log.scorable()], origins).sum()
    scores = calibration.tracker.scores
    tracker = replace(calibration.tracker, scores=scores[: max(len(scores) - n_ended, 0)])
    return replace(calibration, tracker=tracker, pending=tuple(pending))


def _frozen_path_model(old: Section) -> Section:
    parts = old["dynamics"]
    dynamics = parts and Section(parts["signals"] | parts["correction"] | parts["volatility"])
    return Section(old, method="version1", coordinates=_coordinates(old["frame"]), dynamics=dynamics)


def _panel(old: Section) -> Section:
    """The file holds no forecasts to fit a new model to, so the old one serves until `update` has brought enough."""
    series = old["panel"]
    tracker = old["tracker"]
    n_series = len(old["panel"]["ids"])
    pool = Section(
        method="version1", model=_region_model(old["model"]), season=old["settings"]["season"], scores=tracker["scores"]
    )
    pending = []
    for each in old["pending"] if old["settings"]["adaptive"] else []:
        unknown = np.full((len(each["series"]), len(old["targets"]["steps"])), np.nan)
        windows = Section(
            series=each["series"],
            origins=series["firsts"][each["series"]] + each["rows"],
            forecasts=unknown,
            scales=None,
        )
        regions = Section(each["unit"], scale=each["unit"]["scale"] * each["radius"], which_outer=None)
        pending.append(Section(windows=windows, regions=regions, radii=np.full(len(unknown), each["radius"])))
    return Section(
        old,
        settings=_settings(old["settings"]),
        series=series,
        paths=None,
        pool=pool,
        bare_pool=None,
        pending=pending,
        gap=0,
        groups=np.full(n_series, -1),
        group_names=pd.Index([]),
        last_origins=series["firsts"] + np.diff(series["offsets"]) - len(old["targets"]["steps"]),
        sample_limit=sample_limit(id_hashes(series["ids"])),
        n_new=0,
        offset=_offset_for(saved_log_stretch(tracker)),
        model_name=None,
    )
