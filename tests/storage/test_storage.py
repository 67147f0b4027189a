import hashlib
import io
import json
import os
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import assert_same_regions, last_value, series
from sklearn.linear_model import Ridge
from storage.saved_objects import NEW_IN_VERSION_2, OBJECTS, PAST, PRED, X, Y, ends

import conformal_ellipsoids as ce
from conformal_ellipsoids.storage import archive

pytestmark = pytest.mark.filterwarnings("ignore:The regions were calibrated at stride 2")
VERSION_1 = Path(__file__).parent / "version1"
VERSION_2 = Path(__file__).parent / "version2"
IN_VERSION_2 = OBJECTS | NEW_IN_VERSION_2
REBUILT = ["online", "forecaster"]


def rewritten(source, target, sign=False, **changes):
    """Copy a saved file, passing the members named in `changes` through a function each. `sign` mends its checksum."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        members = {name: changes.get(name, bytes)(old.read(name)) for name in old.namelist()}
        if sign:
            members["sha256.txt"] = hashlib.sha256(b"".join(list(members.values())[:-1])).hexdigest()
        for name, content in members.items():
            new.writestr(name, content)
    return target


@pytest.mark.parametrize("name", OBJECTS)
def test_a_loaded_object_gives_the_same_regions_labels_and_options(name, tmp_path):
    build, model, use = OBJECTS[name]
    (original := build()).save(tmp_path / "model")
    loaded = ce.load(tmp_path / "model", model)
    assert type(loaded) is type(original) and loaded.get_params() == original.get_params()
    assert_same_regions(use(loaded), use(original), rtol=0)
    pd.testing.assert_frame_equal(use(loaded).to_frame(), use(original).to_frame())


def in_nanoseconds(frame):
    """A file keeps the nanoseconds that it was saved with, where pandas 3 would choose microseconds."""
    frame = frame.reset_index()
    times = frame.select_dtypes(["datetime", "datetimetz"])
    return frame.assign(**{name: times[name].dt.as_unit("ns") for name in times})


@pytest.mark.parametrize("name", REBUILT)
def test_an_adaptive_version_1_file_keeps_its_rows_forecasts_labels_and_options(name):
    build, model, use = OBJECTS[name]
    loaded, fresh = ce.load(VERSION_1 / f"{name}.zip", model), build()
    assert loaded.get_params() == fresh.get_params()
    np.testing.assert_array_equal(loaded.residuals_, fresh.residuals_)
    # Only the file's steering and pending regions set it apart from a fresh calibration.
    saved, state = loaded._fitted.calibration, fresh._fitted
    assert len(loaded.conformity_scores_) == len(fresh.conformity_scores_)
    not_pending = state.calibration.tracker.scores[: len(saved.tracker.scores)]
    tracker = replace(state.calibration.tracker, scores=not_pending, offset=saved.tracker.offset)
    fresh._hold(replace(state, calibration=replace(state.calibration, tracker=tracker, pending=saved.pending)))
    pd.testing.assert_frame_equal(in_nanoseconds(use(loaded).to_frame()), in_nanoseconds(use(fresh).to_frame()))


@pytest.mark.parametrize("name", [name for name in OBJECTS if name not in [*REBUILT, "panel"]])
def test_a_split_or_frozen_version_1_file_gives_the_very_same_regions(name):
    _, model, use = OBJECTS[name]
    expected = pd.read_csv(VERSION_1 / f"{name}.csv")[["lower", "upper"]]
    np.testing.assert_allclose(
        use(ce.load(VERSION_1 / f"{name}.zip", model)).to_frame()[["lower", "upper"]], expected, rtol=1e-6
    )


def keys_of(node):
    """Yield the schema's keys in a document, leaving out plain values, which have a type."""
    if isinstance(node, list):
        for item in node:
            yield from keys_of(item)
    elif isinstance(node, dict) and "type" not in node:
        for key, value in node.items():
            yield key
            if key != "options":
                yield from keys_of(value)


@pytest.mark.parametrize("name", OBJECTS)
def test_a_migrated_file_saves_as_version_3_whose_every_key_is_in_the_manual(name, tmp_path):
    _, model, use = OBJECTS[name]
    ce.load(VERSION_1 / f"{name}.zip", model).save(tmp_path / "new")
    assert_same_regions(use(ce.load(tmp_path / "new", model)), use(ce.load(VERSION_1 / f"{name}.zip", model)), rtol=0)
    document = json.loads(zipfile.ZipFile(tmp_path / "new").read("state.json"))
    manual = (Path(__file__).parents[2] / "docs" / "format.md").read_text(encoding="utf-8")
    assert document["version"] == 3
    assert {key for key in keys_of(document["content"]) if f"`{key}`" not in manual} == set()


def test_a_new_process_needs_no_recalibration(tmp_path):
    calibrator = ce.EllipsoidCalibrator(0.8, random_state=0).conformalize(Y, PRED)
    calibrator.save(tmp_path / "model")
    code = (
        "import conformal_ellipsoids as ce; r = ce.load('model').predict_region([[0, 1, 0]]); print(*r.labels, "
        "r.confidence_level, r.size[0])"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert printed.split() == ["z", "a", "m", "0.8", str(calibrator.predict_region([[0, 1, 0]]).size[0])]


@pytest.mark.parametrize(
    "options", [{}, {"adaptive": False}, {"lags": 2}, {"lags": 2, "refit_every": 7}, {"focus": {"total": 1}}]
)
def test_saving_and_loading_every_night_changes_nothing(options, tmp_path):
    y = series(130)
    forecaster = ce.EllipsoidForecaster(
        Ridge() if "lags" in options else last_value, 3, random_state=0, **options
    ).conformalize(y[:100], 30)
    regions = forecaster.backtest(y[100:]).regions
    for t in range(100, 128):
        assert_same_regions(forecaster.predict_region(), regions[[t - 100]])
        forecaster.update(y[t : t + 1]).save(tmp_path / "state")
        forecaster = ce.load(tmp_path / "state", forecaster.model_)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2001Q1", periods=40, freq="Q"),
        pd.date_range("2021-01-15", periods=40, freq=pd.DateOffset(months=1)),
        pd.date_range("2021-01-01", periods=40, freq=pd.offsets.CustomBusinessDay(holidays=["2021-03-01"])),
        pd.date_range("2021-01-01", periods=40, freq="bh"),
        pd.date_range("2021-01-01", periods=40, freq="W-TUE", tz="UTC", unit="s"),
        pd.date_range("2021-01-01T00:00+05:30", periods=40, freq="15min"),
        pd.RangeIndex(100, 300, 5),
    ],
    ids=lambda index: str(getattr(index, "freq", "numbers")),
)
def test_every_kind_of_time_survives(index, tmp_path):
    forecaster = ce.EllipsoidForecaster(last_value, 3).conformalize(series(40).set_axis(index), 1)
    forecaster.save(tmp_path / "state")
    loaded = ce.load(tmp_path / "state", last_value)
    assert list(map(str, loaded.predict_region().to_frame()["time"])) == list(
        map(str, forecaster.predict_region().to_frame()["time"])
    )


def test_a_regressor_that_trained_its_model_can_be_calibrated_again(tmp_path):
    features = X[["size", "age"]]
    regressor = (
        ce.EllipsoidRegressor(Ridge(), prefit=False, random_state=0)
        .fit(features[:150], Y[:150])
        .conformalize(features[150:], Y[150:])
    )
    regressor.save(tmp_path / "model")
    loaded = ce.load(tmp_path / "model", regressor.estimator_).conformalize(features[150:], Y[150:])
    assert_same_regions(loaded.predict_region(features), regressor.predict_region(features))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    path.write_text("old")
    with pytest.raises(ValueError, match="Ridge cannot be saved"):
        ce.EllipsoidCalibrator(scale=Ridge()).conformalize(Y, PRED).save(path)
    monkeypatch.setattr(os, "fsync", lambda _: open("/no/such/disk"))  # noqa: SIM115
    with pytest.raises(OSError, match="disk"):
        ce.load(VERSION_1 / "online.zip").save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_wrapper_needs_its_model_and_a_calibrator_takes_none():
    with pytest.raises(ValueError, match=r"load\(path, model\)"):
        ce.load(VERSION_1 / "forecaster.zip")
    with pytest.raises(ValueError, match="Leave out model"):
        ce.load(VERSION_1 / "online.zip", last_value)


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    newer = {"state.json": lambda text: json.dumps(json.loads(text) | {"version": 4})}
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        ce.load(rewritten(VERSION_1 / "online.zip", tmp_path / "model", **newer))


def test_a_file_that_unpacks_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="above the limit"):
        ce.load(VERSION_1 / "online.zip")


def test_damage_is_reported_or_harmless(tmp_path):
    whole, rng, use = (VERSION_1 / "online.zip").read_bytes(), np.random.default_rng(0), OBJECTS["online"][2]
    expected, refused = use(ce.load(VERSION_1 / "online.zip")), 0
    for place in rng.integers(len(whole), size=60):
        for data in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :]):
            (tmp_path / "model").write_bytes(data)
            try:
                loaded = ce.load(tmp_path / "model")
            except ValueError as error:
                refused += "damaged" in str(error)
            else:
                assert_same_regions(use(loaded), expected)
    assert refused > 90


def test_a_pickle_inside_the_file_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(member := io.BytesIO(), np.array([Trap()]), allow_pickle=True)
    with pytest.raises(ValueError, match="does not hold numbers"):
        ce.load(rewritten(VERSION_1 / "online.zip", tmp_path / "model", True, **{"0.npy": lambda _: member.getvalue()}))
    assert not (tmp_path / "sprung").exists()


def test_an_edited_file_is_refused_at_once(tmp_path):
    edit = {"state.json": lambda text: text.replace(b'"seen": 1', b'"seen": null')}
    with pytest.raises(ValueError, match="checksum"):
        ce.load(rewritten(VERSION_1 / "forecaster.zip", tmp_path / "model", **edit), last_value)


def test_groups_cut_from_a_number_survive(tmp_path):
    groups = pd.qcut(X["size"], 2)
    calibrator = ce.EllipsoidCalibrator(scale=None, random_state=0).conformalize(Y, PRED, groups=groups)
    calibrator.save(tmp_path / "state.zip")
    assert_same_regions(
        ce.load(tmp_path / "state.zip").predict_region(PRED, groups=groups),
        calibrator.predict_region(PRED, groups=groups),
    )


def test_a_forecaster_loaded_with_another_model_warns(tmp_path):
    ce.EllipsoidForecaster(last_value, 2).conformalize(series(80), 1).save(tmp_path / "model")
    ce.load(tmp_path / "model", last_value)
    with pytest.warns(UserWarning, match="does not repeat the last saved forecast"):
        ce.load(tmp_path / "model", lambda history, horizon: 1.5 * last_value(history, horizon))


@pytest.mark.parametrize("name", ["calibrator", "frozen_forecaster"])
def test_a_version_1_file_without_what_bands_need_gives_shadows(name):
    _, model, use = OBJECTS[name]
    regions = use(ce.load(VERSION_1 / f"{name}.zip", model))
    with pytest.warns(UserWarning, match="Call conformalize again"):
        pd.testing.assert_frame_equal(regions.bands().drop(columns="prediction"), regions.to_frame())


def test_an_adaptive_version_1_panel_keeps_its_rows_and_in_time_gets_a_new_model():
    build, model, use = OBJECTS["panel"]
    loaded, fresh = ce.load(VERSION_1 / "panel.zip", model), build()
    assert loaded.get_params() == fresh.get_params() and use(loaded).index.equals(use(fresh).index)
    np.testing.assert_array_equal(loaded._fitted.panel.values, PAST["y"])
    expected = pd.read_csv(VERSION_1 / "panel.csv")["upper"].to_numpy().reshape(12, -1)[:, :2]
    np.testing.assert_allclose(loaded.predict_region().bounds()[1], expected, rtol=1e-6)
    rows = PAST.groupby("unique_id").tail(1)
    for seed in range(25):
        rows = rows.assign(
            ds=rows["ds"] + pd.Timedelta(weeks=1), y=rows["y"] * np.random.default_rng(seed).normal(1, 0.02, 12)
        )
        regions = loaded.update(rows).predict_region()
    assert (regions.bands()["upper"] < regions.to_frame()["upper"]).mean() > 0.8


def opened(name):
    """Return the object in a version 2 fixture, and the file's own content."""
    with (VERSION_2 / f"{name}.zip").open("rb") as file:
        content = archive.read(file, name)[2]
    return ce.load(VERSION_2 / f"{name}.zip", IN_VERSION_2[name][1]), content


def assert_near(found, saved, columns):
    """No end moves by more than half of the saved ellipsoid's width, and the mean end by at most 15% of it."""
    lower, upper = found[columns].to_numpy().T
    assert np.isfinite([lower, upper]).all()
    assert (lower <= upper).all()
    widths = (saved["upper"] - saved["lower"]).to_numpy() + 1e-5  # a constant target has next to none
    moves = np.abs([lower, upper] - saved[columns].to_numpy().T) / widths
    assert moves.max() <= 0.5
    assert moves.mean() <= 0.15


@pytest.mark.parametrize("name", IN_VERSION_2)
def test_a_version_2_file_keeps_its_options_and_gives_the_same_ellipsoids_unless_it_adapts(name):
    loaded, content = opened(name)
    options = loaded.get_params(deep=False)
    assert {option: options[option] for option in content["options"]} == dict(content["options"])
    assert options["support"] == "auto"  # which the file lacks

    found = ends(IN_VERSION_2[name][2](loaded))
    saved = pd.read_csv(VERSION_2 / f"{name}.csv")
    labels = pd.read_csv(io.StringIO(found.to_csv())).drop(columns=found.columns)
    pd.testing.assert_frame_equal(labels, saved.drop(columns=found.columns))
    assert_near(found, saved, ["band_lower", "band_upper"])
    if options.get("adaptive"):
        assert_near(found, saved, ["lower", "upper"])
    else:
        np.testing.assert_allclose(found[["lower", "upper"]], saved[["lower", "upper"]], rtol=1e-6, atol=1e-6)


def assert_holds(value, section, *names):
    for name in names:
        np.testing.assert_array_equal(getattr(value, name), section[name], err_msg=name)


@pytest.mark.parametrize("name", ["online", "forecaster", "steered_stream"])
def test_an_adaptive_version_2_stream_keeps_its_rows_forecasts_and_pending_regions(name):
    loaded, content = opened(name)
    calibration, saved = loaded._fitted.calibration, content["online"]["calibration"]
    assert_holds(calibration.log, saved["log"], "truth", "origins", "forecasts", "scales")
    for pending, section in zip(calibration.pending, saved["pending"], strict=True):
        assert_holds(pending, section, "origins", "radii")
        assert_holds(pending.units, section["unit"], *section["unit"])


@pytest.mark.parametrize("name", ["panel", "panel_calibrator", "steered_panel"])
def test_an_adaptive_version_2_panel_keeps_its_rows_forecasts_groups_and_pending_regions(name):
    loaded, content = opened(name)
    state, saved = loaded._fitted, content["panel"]
    assert_holds(state, saved, "groups", "group_names", "last_origins")
    assert_holds(state.panel, saved["series"], "ids", "offsets", "firsts", "values")
    assert_holds(state.paths, saved["paths"], "series", "origins", "history", "forecasts", "scales", "truth")
    for pending, section in zip(state.pending, saved["pending"], strict=True):
        assert_holds(pending.windows, section["windows"], "series", "origins", "forecasts", "scales")
        assert_holds(pending.regions, section["regions"], *section["regions"])


@pytest.mark.parametrize("name", ["calibrator", "forecaster", "panel"])
def test_a_document_that_lacks_any_key_is_called_damaged(name, tmp_path):
    source, rng = VERSION_2 / f"{name}.zip", np.random.default_rng(0)
    document = json.loads(zipfile.ZipFile(source).read("state.json"))
    keys = sorted(set(keys_of(document["content"])) - {"options"})
    for key in rng.choice(keys, 15, replace=False):
        edit = {"state.json": lambda text, key=key: text.replace(f'"{key}":'.encode(), b'"other":')}
        with pytest.raises(ValueError, match="damaged"):
            ce.load(rewritten(source, tmp_path / "model", True, **edit), OBJECTS[name][1])
