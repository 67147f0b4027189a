import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import assert_same_regions, panel, split_panel

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal.models.pool.features import describe
from conformal_ellipsoids.conformal.models.pool.model import cross_fitted
from conformal_ellipsoids.conformal.models.pool.shared import Sharing
from conformal_ellipsoids.conformal.panel import state

H = 4


def windows(frame, back, model=lambda past: past.last()):
    """Return the windows that start this many rows before each series' end."""
    found = []
    for rows in back:
        past, later = split_panel(frame, rows)
        later, groups = later.groupby("unique_id").head(H), past.groupby("unique_id")
        found.append(
            later.assign(
                cutoff=later["unique_id"].map(groups["ds"].last()), m=later["unique_id"].map(model(groups["y"]))
            )
        )
    return pd.concat(found, ignore_index=True)


def job(frame, **model):
    history, last = split_panel(frame, H)[0], windows(frame, [H], **model)
    return windows(history, [3 * H, 2 * H, H], **model), history, last.drop(columns=["y", "cutoff"]), last


FRAME = panel([22 + i % 60 for i in range(900)])
BACKTEST, HISTORY, FUTURE, TRUTH = job(FRAME)


def calibrated(backtest=BACKTEST, history=HISTORY, **options):
    return ce.PanelCalibrator(random_state=0, **options).conformalize(backtest, history)


def test_three_windows_cover_short_and_long_series_and_every_kind_of_band():
    regions = calibrated().predict_region(FUTURE)
    is_long = HISTORY.groupby("unique_id", sort=False).size().to_numpy() > 35
    report = ce.evaluate(regions, TRUTH, groups=is_long)
    np.testing.assert_allclose([*report.by_group["coverage"], *report.bands["coverage"]], 0.9, atol=0.04)
    np.testing.assert_array_equal(regions.center.ravel(), FUTURE["m"])
    top = regions.bands("each", side="upper", cumulative=True)["upper"].to_numpy()
    assert (TRUTH.groupby("unique_id")["y"].cumsum() <= top).mean() == pytest.approx(0.9, abs=0.03)


def test_sparse_and_dense_counts_are_covered_and_never_negative():
    rng = np.random.default_rng(0)
    rates = np.repeat(10 ** rng.uniform(-1.3, 1.5, 1500), 40)
    backtest, history, future, truth = job(
        panel([40] * 1500).assign(y=rng.poisson(rates)), model=lambda past: past.mean()
    )
    bands = calibrated(backtest, history).predict_region(future).bands()
    held = (
        ((bands["lower"] <= truth["y"].to_numpy()) & (truth["y"].to_numpy() <= bands["upper"]))
        .to_numpy()
        .reshape(-1, H)
        .all(axis=1)
    )
    kinds = np.digitize(rates[::40], [0.4, 4])
    assert pd.Series(held).groupby(kinds).mean().between(0.86, 0.96).all()
    assert bands["lower"].min() == 0 and np.median(bands["upper"].to_numpy()[kinds.repeat(H) == 0]) < 3


def test_a_named_group_gets_its_own_coverage():
    def marked(frame):
        return frame.assign(kind=frame["unique_id"].str.endswith(("0", "1")))

    def spoiled(frame):  # the model is worse for one group, which nothing in the history shows
        noise = np.random.default_rng(len(frame)).choice([-1, 1], len(frame) // H).repeat(H) * frame["m"] * 0.05
        return frame.assign(m=frame["m"] + noise * marked(frame)["kind"])

    regions = calibrated(marked(spoiled(BACKTEST)), groups="kind", scale=None).predict_region(spoiled(FUTURE))
    by_group = ce.evaluate(regions, TRUTH, groups=marked(FUTURE)["kind"].to_numpy()[::H]).by_group
    np.testing.assert_allclose(by_group["coverage"], 0.9, atol=0.05)


def test_series_are_served_without_a_history_or_a_window():
    assert calibrated(history=None).predict_region(FUTURE).contains(TRUTH).mean() == pytest.approx(0.9, abs=0.04)
    new, truth = (frame.assign(unique_id="new " + frame["unique_id"]) for frame in (FUTURE, TRUTH))
    assert calibrated().predict_region(new).contains(truth).mean() == pytest.approx(0.9, abs=0.04)


def test_own_names_polars_and_several_models_read_alike():
    polars, names = pytest.importorskip("polars"), {"unique_id": "sku", "ds": "week", "y": "sold", "cutoff": "made"}
    backtest, history, future = (
        polars.from_pandas(f.rename(columns=names)) for f in (BACKTEST.assign(other=0.0), HISTORY, FUTURE)
    )
    calibrator = ce.PanelCalibrator(id_col="sku", time_col="week", target_col="sold", cutoff_col="made", random_state=0)
    regions = calibrator.conformalize(backtest, history, forecast="m").predict_region(future)
    assert_same_regions(regions, calibrated().predict_region(FUTURE))
    np.testing.assert_array_equal(regions.contains(TRUTH.rename(columns=names)), regions.contains(TRUTH))


def test_the_model_s_own_intervals_narrow_the_bands():
    rng = np.random.default_rng(0)
    spread = rng.lognormal(size=30 * 400)
    frame = panel([30] * 400).assign(y=spread * rng.normal(size=len(spread)), **{"m-lo-80": -spread, "m-hi-80": spread})
    backtest, history, future, _ = job(frame, model=lambda past: 0 * past.last())
    own = calibrated(backtest, history).predict_region(future).bands("each")
    assert np.corrcoef(np.log(own["upper"]), np.log(future["m-hi-80"]))[0, 1] > 0.9


def test_a_backtest_is_the_nightly_loop_which_learns(tmp_path):
    frame = panel([60] * 200, dated=True)
    history = split_panel(frame, 4 * H)[0]
    calibrator = calibrated(windows(history, [2 * H, H]), history)
    regions = calibrator.backtest(windows(frame, [4 * H, 3 * H, 2 * H, H])).regions
    for i in range(4):
        window = windows(frame, [(4 - i) * H])
        night = calibrator.predict_region(window.drop(columns=["y", "cutoff"]))
        pd.testing.assert_frame_equal(night.bands(), regions[i::4].bands())
        calibrator.update(window[["unique_id", "ds", "y"]]).save(tmp_path / "state")
        calibrator = ce.load(tmp_path / "state")
    assert len(calibrator.conformity_scores_) > 800


def test_misses_steer_the_radius_before_any_refit():
    calibrator = calibrated()
    before = calibrator.radius_
    calibrator.predict_region(FUTURE[: 100 * H])
    assert calibrator.update(TRUTH[["unique_id", "ds"]].assign(y=-1e6)).radius_ > 1.25 * before


def test_compare_pools_the_alternatives():
    table = ce.compare(calibrated(), TRUTH.assign(**{"m-lo-90": -1e9, "m-hi-90": 1e9}))
    assert table.loc["model's own intervals", "coverage"] == 1
    np.testing.assert_allclose(table.loc[["conformal bands", "calibrated box"], "coverage"], 0.9, atol=0.05)
    assert table.loc["calibrated box", "relative_width"] == pytest.approx(1, abs=0.25)


def test_the_online_calibrator_points_here():
    with pytest.raises(ValueError, match="PanelCalibrator"):
        ce.OnlineCalibrator().conformalize(job(panel([30] * 20))[0])


@pytest.mark.parametrize(
    ("backtest", "message"),
    [
        (BACKTEST.drop(columns="cutoff"), "needs a cutoff column"),
        (BACKTEST.assign(other=1.0), "name it with forecast="),
        (pd.concat([BACKTEST, BACKTEST[:1]]), "repeats a step for the series 's0'"),
        (BACKTEST.assign(y=BACKTEST["y"] + 1), "differ for"),
        (BACKTEST[: 5 * H], "5 complete paths .* it needs 17"),
    ],
)
def test_a_malformed_backtest_names_its_fault(backtest, message):
    with pytest.raises(ValueError, match=message):
        calibrated(backtest)


def test_dask_frames_give_the_bands_of_memory_even_when_a_worker_dies(tmp_path, monkeypatch):
    distributed, dd = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(state, "SAMPLED_SERIES", 300)
    died, parent = str(tmp_path / "died"), os.getpid()

    def model(history, horizon):
        if os.getpid() != parent and history.name == "s100" and not Path(died).exists():
            Path(died).touch()
            os._exit(1)
        return np.full(horizon, history.iloc[-1])

    def by_series(frame):
        return dd.from_map(lambda i: frame[frame["unique_id"].str[1:].astype(int) % 3 == i], range(3))

    def check(lazy, regions):
        found = lazy.clip(lower=0).bands("each").compute().astype({"unique_id": object, "target": object})
        expected = regions.clip(lower=0).bands("each").reset_index().astype({"unique_id": object, "target": object})
        pd.testing.assert_frame_equal(
            *(f.sort_values(["unique_id", "step"], ignore_index=True) for f in (found, expected))
        )

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster):
        spread, whole = calibrated(by_series(BACKTEST), by_series(HISTORY)), calibrated()
        check(spread.predict_region(by_series(FUTURE)), whole.predict_region(FUTURE))
        rows, later = TRUTH[["unique_id", "ds", "y"]], FUTURE.assign(ds=FUTURE["ds"] + H)
        spread.update(dd.from_pandas(rows, npartitions=7))  # series are split over these partitions
        check(spread.predict_region(by_series(later)), whole.update(rows).predict_region(later))
        spread, whole = (
            ce.PanelForecaster(model, H, random_state=0).conformalize(y, -12) for y in (by_series(HISTORY), HISTORY)
        )
        check(spread.predict_region(), whole.predict_region())
    assert Path(died).exists()


def test_a_path_s_truth_does_not_reach_the_spreads_that_score_it():
    small = BACKTEST[BACKTEST["unique_id"].isin(BACKTEST["unique_id"].unique()[:30])]
    is_altered = (small["unique_id"] == "s0") & (small["cutoff"] == small["cutoff"].max())
    history = split_panel(HISTORY[HISTORY["unique_id"].isin(small["unique_id"])], H)[0]
    one, other = (
        calibrated(each, history)._state for each in (small, small.assign(y=small["y"] * (1 + 0.1 * is_altered)))
    )
    own = one.paths.rounds == one.paths.rounds.max()
    folds = one.paths.folds(3)

    def spreads(paths):
        units, features = describe(paths, None, 0, 1.0)
        errors, sharing = (paths.truth - paths.forecasts) / units, Sharing.of(paths, None)
        return cross_fitted(features, errors, folds, True, sharing, np.random.default_rng(0))[1]

    one, other = spreads(one.paths), spreads(other.paths)
    np.testing.assert_array_equal(one[:, own], other[:, own])
    assert not np.allclose(one[:, ~own], other[:, ~own])
