"""On seeded random data with holes, how the rows and their keys are written changes no region."""

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N_ROWS = 36
CLOCKS = {
    "hours over a clock change": pd.date_range("2021-03-27 12:00", periods=N_ROWS, freq="h", tz="Europe/Berlin"),
    "days over a clock change": pd.date_range("2021-03-10", periods=N_ROWS, tz="Europe/Berlin"),
    "days in seconds": pd.date_range("2021-03-10", periods=N_ROWS, unit="s"),
    "quarter hours in milliseconds": pd.date_range("2021-03-10", periods=N_ROWS, freq="15min", unit="ms"),
    "month ends": pd.date_range("2021", periods=N_ROWS, freq="ME"),
    "periods of two days": pd.period_range("2021", periods=N_ROWS, freq="2D"),
    "months as numbers": pd.Index(pd.period_range("2021", periods=N_ROWS, freq="M").strftime("%Y%m").astype(int)),
    "every fifth number": pd.Index(np.arange(N_ROWS) * 5 - 50),
}
ID_TYPES = [str, float, "category", "Int64"]


def last_value(history, horizon):
    return np.tile(np.asarray(history)[-1], (horizon, 1))


def random_rows(seed):
    """Random walks on the steps 0 to N_ROWS, which lack a few rows in the middle."""
    rng = np.random.default_rng(seed)
    n_series = rng.integers(2, 4)
    frame = pd.DataFrame({"unique_id": np.arange(n_series).repeat(N_ROWS), "ds": np.tile(np.arange(N_ROWS), n_series)})
    frame["y"] = rng.normal(size=(n_series, N_ROWS)).cumsum(axis=1).ravel()
    return frame.drop(rng.choice(frame.index[frame["ds"].between(5, 20)], 3, replace=False))


def upper_bounds(forecaster, past, later):
    calibrated = forecaster(last_value, 2, 0.8, scale=None, season_length=1, missing="drop", random_state=0)
    bounds = calibrated.conformalize(past, 2).update(later).predict_region().to_frame()
    return np.sort(bounds["upper"])


def split(frame):
    return frame[frame["ds"] < 30], frame[frame["ds"] >= 30]


@pytest.mark.parametrize("forecaster", [ce.EllipsoidForecaster, ce.PanelForecaster])
@pytest.mark.parametrize(("seed", "clock"), list(enumerate(CLOCKS)))
def test_the_kind_and_unit_of_the_times_change_nothing(forecaster, seed, clock):
    parts = split(random_rows(seed))
    timed = [part.assign(ds=CLOCKS[clock][part["ds"]]) for part in parts]
    np.testing.assert_allclose(upper_bounds(forecaster, *timed), upper_bounds(forecaster, *parts))


@pytest.mark.parametrize("forecaster", [ce.EllipsoidForecaster, ce.PanelForecaster])
@pytest.mark.parametrize(("seed", "id_type"), list(enumerate(ID_TYPES)))
def test_the_order_of_new_rows_and_columns_and_the_type_of_their_ids_change_nothing(forecaster, seed, id_type):
    past, later = split(random_rows(seed))
    repeated = pd.concat([past[-2:], later]).sample(frac=1, random_state=seed)
    rewritten = repeated.astype({"unique_id": id_type}).iloc[:, ::-1]
    np.testing.assert_allclose(upper_bounds(forecaster, past, rewritten), upper_bounds(forecaster, past, later))


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_a_panels_rows_changes_nothing(seed):
    past, later = split(random_rows(seed))
    shuffled = past.sample(frac=1, random_state=seed)
    np.testing.assert_allclose(
        upper_bounds(ce.PanelForecaster, shuffled, later), upper_bounds(ce.PanelForecaster, past, later)
    )
