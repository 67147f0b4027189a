import copy
import pickle
import subprocess
import sys

import pytest
from samples import assert_same_regions, last_value, panel, regression, series, split_panel
from sklearn.exceptions import NotFittedError

import conformal_ellipsoids as ce
from conformal_ellipsoids.wrapping import calibrator_of

X, Y, PRED = regression(100)
SERIES = series(70)
PAST, HOLDOUT = split_panel(panel([24] * 12), 4)


def by_features(features):
    return PRED.loc[features.index]


# class: (model, arguments of conformalize, class of the calibrator)
WRAPPERS = {
    ce.EllipsoidRegressor: (by_features, (X, Y), ce.EllipsoidCalibrator),
    ce.EllipsoidForecaster: (last_value, (SERIES[:60], 1), ce.OnlineCalibrator),
    ce.PanelForecaster: (last_value, (PAST, 0), ce.PanelCalibrator),
}


def calibrated(kind, **options):
    model, arguments, _ = WRAPPERS[kind]
    return kind(model, scale=None, random_state=0, **options).conformalize(*arguments)


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_wrapper_gives_its_calibrator_the_options_and_shows_its_attributes(kind):
    wrapper = calibrated(kind, confidence_level=0.8, support=None, missing="drop")
    calibrator = calibrator_of(wrapper)
    assert type(calibrator) is WRAPPERS[kind][2]
    expected = type(calibrator)(0.8, scale=None, support=None, missing="drop", random_state=0)
    assert calibrator.get_params() == expected.get_params()
    names = {name for name in dir(calibrator) if name.endswith("_") and not name.startswith("_")}
    for name in names - {"forecast_column_"}:
        assert str(getattr(wrapper, name)) == str(getattr(calibrator, name))
    assert "_state" not in vars(wrapper)


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_wrapper_that_is_not_calibrated_names_itself(kind, tmp_path):
    wrapper = kind(WRAPPERS[kind][0])
    assert not hasattr(wrapper, "radius_")
    with pytest.raises(NotFittedError, match=f"This {kind.__name__} is not calibrated yet"):
        wrapper.save(tmp_path / "model")


@pytest.mark.parametrize(("kind", "rows"), [(ce.EllipsoidForecaster, SERIES[60:]), (ce.PanelForecaster, HOLDOUT)])
def test_updating_a_shallow_copy_leaves_the_original(kind, rows):
    wrapper = calibrated(kind)
    before = wrapper.predict_region()
    assert not copy.copy(wrapper).update(rows).predict_region().index.equals(before.index)
    assert_same_regions(wrapper.predict_region(), before, rtol=0)


def test_a_new_process_saves_what_it_unpickles(tmp_path):
    calibrator = calibrator_of(calibrated(ce.EllipsoidRegressor))
    (tmp_path / "pickled").write_bytes(pickle.dumps(calibrator))
    code = "import pathlib, pickle; pickle.loads(pathlib.Path('pickled').read_bytes()).save('model')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_same_regions(ce.load(tmp_path / "model").predict_region(PRED), calibrator.predict_region(PRED), rtol=0)
