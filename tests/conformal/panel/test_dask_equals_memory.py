"""On random panels, partitionings and sequences of calls, Dask equals memory, and saving changes nothing."""

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal.panel import state

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("ignore:The series", "ignore:The model gave no forecast")

N_SERIES, HORIZON, NOW, N_ROUNDS = 60, 2, 30, 3
TIMES = pd.date_range("2022-03-01", periods=NOW + (N_ROUNDS + 2) * HORIZON)
PRICES = pd.DataFrame({"ds": TIMES, "price": np.sin(np.arange(len(TIMES)))})


@pytest.fixture(autouse=True)
def half_of_the_series_are_left_to_workers(monkeypatch):
    monkeypatch.setattr(state, "SAMPLED_SERIES", 30)
    with dask.config.set(scheduler="synchronous"):
        yield


def random_panel(rng):
    """Random walks in three stores. The first eight series end early, and the last two start late."""
    walks = 50 + (rng.normal(size=(N_SERIES, len(TIMES))) + rng.normal(size=len(TIMES)) / 2).cumsum(axis=1)
    number = np.arange(N_SERIES).repeat(len(TIMES))
    step = np.tile(np.arange(len(TIMES)), N_SERIES)
    rows = pd.DataFrame({"unique_id": [f"s{i:02}" for i in number], "ds": TIMES[step], "y": walks.ravel()})
    rows["store"] = rng.choice(["north", "south", "west"], N_SERIES)[number]
    return rows[((number >= 8) | (step < 20)) & ((number < N_SERIES - 2) | (step >= NOW - 4))]


def between(rows, first, stop):
    return rows[rows["ds"].isin(TIMES[first:stop])]


def naive_window(rows, origin):
    last = between(rows, origin - 1, origin).set_index("unique_id")["y"]
    window = between(rows, origin, origin + HORIZON)[["unique_id", "ds", "y"]]
    return window.assign(cutoff=TIMES[origin - 1], naive=window["unique_id"].map(last)).dropna()


def partitioned(frame, rng):
    """Split by runs of series, so that some partitions are empty or all alike, or else by time."""
    if rng.random() < 0.3:
        return dd.from_pandas(frame.sort_values("ds", ignore_index=True), npartitions=2)
    part = np.searchsorted(["s08", "s16", "s40"], frame["unique_id"].to_numpy(str), side="right")
    return dd.from_map(lambda i: frame[part == i], range(4), meta=frame[:0])


def table(regions):
    bands = regions.to_nixtla()
    bands = bands.compute() if hasattr(bands, "compute") else bands
    return bands.astype({"unique_id": object}).sort_values(["unique_id", "ds"], ignore_index=True)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(table(found), table(expected), rtol=1e-5, check_dtype=False)
    pd.testing.assert_frame_equal(table(found.totals("store")), table(expected.totals("store")), rtol=1e-4)


def reloaded(calibrated, folder, model=None):
    calibrated.save(folder / "state.zip")
    return ce.load(folder / "state.zip", model)


def model(history, horizon, X):
    """It fails on a run of series that fills a partition."""
    if "s08" <= history.name < "s16":
        raise RuntimeError("No model for this series.")
    return history.iloc[-1] + X["price"].to_numpy()[-horizon:]


@pytest.mark.parametrize("seed", range(3))
def test_a_forecaster(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows = random_panel(rng)
    history = between(rows, 0, NOW)
    spread, held = (
        ce.PanelForecaster(model, HORIZON, 0.8, totals=["store"], random_state=0).conformalize(
            y, start=-3 * HORIZON, X=between(PRICES, 0, NOW)
        )
        for y in (partitioned(history, rng), history)
    )
    for round_, origin in enumerate(range(NOW, NOW + N_ROUNDS * HORIZON, HORIZON)):
        X = between(PRICES, origin, origin + HORIZON)
        assert_same(spread.predict_region(X), held.predict_region(X))
        if round_ == seed:
            spread = reloaded(spread, tmp_path, model)
        new_rows = between(rows, origin, origin + HORIZON)
        spread.update(partitioned(new_rows, rng))
        held.update(new_rows)
    X = between(PRICES, origin + HORIZON, origin + 2 * HORIZON)
    assert_same(spread.predict_region(X), held.predict_region(X))


@pytest.mark.parametrize("seed", range(3))
def test_a_calibrator(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows = random_panel(rng)
    frames = pd.concat([naive_window(rows, NOW - back * HORIZON) for back in (3, 2, 1)]), between(rows, 0, NOW)
    options = {"totals": ["store"], "groups": "store", "random_state": 0}
    spread = ce.PanelCalibrator(0.8, **options).conformalize(*(partitioned(frame, rng) for frame in frames))
    held = ce.PanelCalibrator(0.8, **options).conformalize(*frames)
    for round_, origin in enumerate(range(NOW, NOW + (N_ROUNDS + 1) * HORIZON, HORIZON)):
        forecasts = naive_window(rows, origin).drop(columns=["y", "cutoff"])
        forecasts["naive"] = forecasts["naive"].mask(forecasts["unique_id"] < "s16")
        assert_same(spread.predict_region(partitioned(forecasts, rng)), held.predict_region(forecasts))
        if round_ == seed:
            spread = reloaded(spread, tmp_path)
        new_rows = between(rows, origin, origin + HORIZON)
        spread.update(partitioned(new_rows, rng) if rng.random() < 0.7 else new_rows)
        held.update(new_rows)


def test_series_that_join_a_calibration_in_memory_through_dask_are_kept():
    rng = np.random.default_rng(0)
    rows = random_panel(rng).drop(columns="store")
    is_early = rows["unique_id"] < "s40"

    def naive(history, horizon):
        return np.full(horizon, history.iloc[-1])

    spread, held = (
        ce.PanelForecaster(naive, HORIZON, 0.8, random_state=0).conformalize(between(rows[is_early], 0, NOW), start=-6)
        for _ in range(2)
    )
    later = between(rows, 0, NOW + HORIZON)
    found = table(spread.update(partitioned(later, rng)).predict_region())
    pd.testing.assert_frame_equal(found, table(held.update(later).predict_region()), rtol=1e-5, check_dtype=False)
    assert found["unique_id"].nunique() == N_SERIES - 10
