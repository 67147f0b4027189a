"""A function that takes many histories at once gives what it would give for one at a time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from forecasting.libraries import H, long
from samples import series

import conformal_ellipsoids as ce

Y = series(200)
JOBS = [(ce.EllipsoidForecaster, Y), (ce.PanelForecaster, long(Y))]
both_forecasters = pytest.mark.parametrize(("wrapper", "y"), JOBS, ids=["series", "panel"])


def quantiles(history, horizon):
    last = np.repeat(np.asarray(history)[-1:], horizon, axis=0)
    return {0.1: last - 1, 0.5: last, 0.9: last + 2}


@ce.batched
def listed(histories, horizon):
    return [quantiles(history, horizon) for history in histories]


def stacked(histories, horizon):
    return {level: np.stack([each[level] for each in listed(histories, horizon)]) for level in (0.1, 0.5, 0.9)}


def bands(wrapper, model, y, **options):
    return wrapper(model, H, random_state=0, **options).conformalize(y, start=20).predict_region().bands()


@both_forecasters
@pytest.mark.parametrize("model", [listed, ce.batched(stacked)], ids=["decorated", "wrapped"])
def test_batches_change_no_band_and_survive_pickling(wrapper, y, model):
    pd.testing.assert_frame_equal(bands(wrapper, pickle.loads(pickle.dumps(model)), y), bands(wrapper, quantiles, y))


@both_forecasters
def test_the_function_gets_full_batches_with_covariates_to_the_horizon_s_end(wrapper, y):
    sizes = []

    @ce.batched
    def model(histories, horizon, covariates):
        sizes.append(len(histories))
        assert [len(X) for X in covariates] == [len(history) + horizon for history in histories]
        return listed(histories, horizon)

    wrapper(model, H).conformalize(y, start=20, X=series(210)[["a"]].set_axis(["price"], axis=1))
    assert max(sizes) == 128
    assert len(sizes) < 20


@both_forecasters
def test_a_saved_calibration_goes_on_with_the_function(wrapper, y, tmp_path):
    forecaster = wrapper(listed, H, random_state=0).conformalize(y, start=20)
    forecaster.save(tmp_path / "saved")
    loaded = ce.load(tmp_path / "saved", listed)
    pd.testing.assert_frame_equal(loaded.predict_region().bands(), forecaster.predict_region().bands())


def test_workers_can_run_it():
    model = ce.batched(lambda histories, horizon: [np.full(horizon, each.iloc[-1]) for each in histories])
    pd.testing.assert_frame_equal(*(bands(ce.PanelForecaster, model, long(Y), n_jobs=n) for n in (None, 2)))


@both_forecasters
def test_a_function_that_reads_across_its_batch_gets_one_history_at_a_time(wrapper, y):
    @ce.batched
    def peeking(histories, horizon):
        return [quantiles(max(histories, key=len)[: len(history) + 1], horizon) for history in histories]

    with pytest.warns(UserWarning, match="could read the future"):
        found = bands(wrapper, peeking, y)
    pd.testing.assert_frame_equal(found, bands(wrapper, quantiles, y))


def test_a_function_that_draws_at_random_keeps_its_batches():
    rng, sizes = np.random.default_rng(0), []

    @ce.batched
    def sampler(histories, horizon):
        sizes.append(len(histories))
        return [history.to_numpy()[-1] + rng.normal(size=(20, horizon, 3)) for history in histories]

    bands(ce.EllipsoidForecaster, sampler, Y)
    assert max(sizes) == 128


def test_too_few_forecasts_are_refused():
    with pytest.raises(ValueError, match="a forecast for each of its"):
        bands(ce.EllipsoidForecaster, ce.batched(lambda histories, horizon: []), Y)
