"""Bands hold what they claim, for every scope and side."""

import numpy as np
import pandas as pd
import pytest
from samples import last_value, long_backtest, persistent, regression, series, true_model
from scipy.stats import norm

import conformal_ellipsoids as ce

CLAIMS = [
    {"scope": scope, "side": side, "cumulative": cumulative}
    for scope in ("all", "series", "each")
    for side, cumulative in [("both", False), ("upper", True), ("lower", False)]
]


def ends(bands, shape):
    return bands["lower"].to_numpy().reshape(shape), bands["upper"].to_numpy().reshape(shape)


def coverage(regions, truth, scope, side="both", cumulative=False):
    """`truth` is (n, horizon, k), for n regions or for one."""
    lower, upper = ends(regions.bands(scope, side=side, cumulative=cumulative), (-1, *truth.shape[1:]))
    truth = truth.cumsum(axis=1) if cumulative else truth
    return ((lower <= truth) & (truth <= upper)).all(axis={"all": (1, 2), "series": 1, "each": ()}[scope]).mean()


def walk(y, rows, horizon=4, model=true_model, **options):
    forecaster = ce.EllipsoidForecaster(model, horizon, random_state=0, **options)
    return forecaster.conformalize(y[:rows], 1).backtest(y[rows:])


@pytest.fixture(scope="module")
def skewed():
    return walk(persistent(np.random.default_rng(0).exponential(size=(3000, 2)) - 1), 1000)


@pytest.mark.parametrize("claim", CLAIMS, ids=str)
def test_forecast_bands_cover_at_the_level_in_the_long_run(skewed, claim):
    assert coverage(*skewed, **claim) == pytest.approx(0.9, abs=0.012)


def test_the_first_bands_of_a_short_history_cover_on_average():
    rng, found = np.random.default_rng(0), []
    errors = persistent(rng.normal(size=(1000, 8, 2)))
    for run in range(60):
        y = persistent(rng.normal(size=(48, 2)))
        regions = ce.EllipsoidForecaster(true_model, 8, random_state=run).conformalize(y, 1).predict_region()
        found.append([coverage(regions, true_model(y, 8) + errors, **claim) for claim in CLAIMS])
    np.testing.assert_allclose(np.mean(found, axis=0), 0.9, atol=0.035)  # standard errors are up to 0.012


def test_split_bands_have_the_exact_rank_s_coverage():
    rng, found = np.random.default_rng(0), []
    for run in range(150):
        y = rng.exponential(size=(238, 2, 2)) * [1, 5]
        calibrator = ce.EllipsoidCalibrator(shape="covariance", scale=None, random_state=run)
        regions = calibrator.conformalize(y[:38], 0 * y[:38]).predict_region(0 * y[:1])
        found.append([coverage(regions, y[38:], **claim) for claim in CLAIMS])
    assert len(calibrator.conformity_scores_) == 19  # so rank 18 covers 18/20 exactly
    np.testing.assert_allclose(np.mean(found, axis=0), 0.9, atol=0.018)  # three standard errors


def test_split_bands_keep_groups_and_assurance():
    rng, held = np.random.default_rng(0), []
    groups = np.arange(400) % 2
    for run in range(60):
        y = rng.normal(size=(400, 2)) * (1 + 4 * groups[:, None])
        calibrator = ce.EllipsoidCalibrator(shape="covariance", scale=None, assurance=0.9, random_state=run)
        regions = calibrator.conformalize(y, 0 * y, groups=groups).predict_region(0 * y[:2], groups=[0, 1])
        lower, upper = (end / [[1], [5]] for end in ends(regions.bands(), (2, 2)))
        held.append((norm.cdf(upper) - norm.cdf(lower)).prod(axis=1))
    assert (np.array(held) >= 0.9).mean(axis=0).min() >= 0.82 and np.mean(held) < 0.96


def test_bands_are_skewed_where_errors_are(skewed):
    first = skewed.regions.bands("each").xs(1, level="step")
    assert (first["lower"] - first["prediction"]).median() == pytest.approx(-np.log(0.95) - 1, abs=0.15)
    assert (first["upper"] - first["prediction"]).median() == pytest.approx(-np.log(0.05) - 1, abs=0.3)


def test_bands_nest_by_level_and_scope_and_are_narrower_than_the_shadows(skewed):
    regions = skewed.regions[-200:]
    low, high = regions.bands(confidence_level=0.6), regions.bands(confidence_level=0.99)
    assert (high["lower"] <= low["lower"]).all() and (low["upper"] <= high["upper"]).all()
    tables = [*map(regions.bands, ("each", "series", "all")), regions.to_frame()]
    assert (np.diff([(table["upper"] - table["lower"]).mean() for table in tables]) > 0).all()


def test_a_weighted_sum_and_a_subset_are_calibrated_for_themselves(skewed):
    regions, truth = skewed
    lower, upper = ends(regions.bands("each", weights=[1, -2] * 4), (-1, 4))
    assert ((lower <= truth @ [1, -2]) & (truth @ [1, -2] <= upper)).mean() == pytest.approx(0.9, abs=0.012)
    assert coverage(regions.project([1, 3, 5, 7]), truth[:, :, 1:], "all") == pytest.approx(0.9, abs=0.012)
    total = regions.bands("each", weights=1, cumulative=True).xs(4, level="step")
    assert (total["upper"] - total["lower"]).mean() < 0.6 * np.diff(regions.interval(1), axis=0).mean()


def test_known_limits_apply_to_bands_and_to_their_sums(skewed):
    bands = skewed.regions[:5].clip(lower=-0.5).bands("each", side="upper", cumulative=True)
    np.testing.assert_array_equal(bands["lower"], -0.5 * bands.index.get_level_values("step"))
    assert np.isneginf(skewed.regions[:5].bands(side="upper")["lower"]).all()


def test_bands_grow_with_the_level_of_a_multiplicative_series():
    y = np.exp(3 * np.sin(np.arange(900) / 25) + 0.3 * np.random.default_rng(0).normal(size=900))[:, None]
    bands = walk(y, 600, 1, last_value, center="forecast", season_length=1).regions.bands()
    assert np.polyfit(np.log(bands["prediction"]), np.log(bands["upper"] - bands["lower"]), 1)[0] > 0.8


def test_a_series_that_is_mostly_still_does_not_widen_the_others():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1500, 3))
    still = y * np.c_[np.ones((1500, 2)), np.where(rng.random(1500) < 0.03, 1, 0.01)]
    widths = [
        np.diff(ends(walk(persistent(each), 800).regions.bands(), (-1, 3)), axis=0)[0, :, 0] for each in (y, still)
    ]
    assert widths[1].mean() < 1.35 * widths[0].mean()


def test_a_constant_and_an_exact_total_are_banded():
    y = series(400).assign(total=lambda y: y["z"] + y["a"], still=3.0)
    regions, truth = walk(y, 200, 2, last_value)
    assert coverage(regions, truth, "all") == pytest.approx(0.9, abs=0.05)
    np.testing.assert_allclose(regions.bands().xs("still", level="target")[["lower", "upper"]], 3)


@pytest.mark.parametrize("options", [{}, {"adaptive": False}, {"focus": {"total": 1}}])
def test_bands_of_a_backtest_are_those_of_the_nightly_loop(options, tmp_path):
    y = series(130)
    forecaster = ce.EllipsoidForecaster(last_value, 3, random_state=0, **options).conformalize(y[:90], 1)
    regions = forecaster.backtest(y[90:]).regions
    for t in range(90, 128):
        pd.testing.assert_frame_equal(forecaster.predict_region().bands("each"), regions[[t - 90]].bands("each"))
        forecaster.update(y[t : t + 1]).save(tmp_path / "state")
        forecaster = ce.load(tmp_path / "state", last_value)


@pytest.mark.parametrize("source", ["scales", "columns", "pair", "samples"])
def test_the_model_s_own_spread_is_followed(source):
    rng = np.random.default_rng(0)
    spreads = rng.lognormal(size=601)
    y = spreads[:600] * rng.normal(size=600)
    if source == "scales":
        calibrator = ce.OnlineCalibrator(random_state=0).conformalize(y[:400], 0 * y[:400], scales=spreads[:400])
        regions = calibrator.backtest(y[400:], 0 * y[400:], scales=spreads[400:600]).regions
    elif source == "columns":
        frame = pd.DataFrame({"ds": range(600), "cutoff": range(-1, 599), "y": y, "m": 0.0, "other": 1.0})
        frame = frame.assign(**{"m-lo-90": -spreads[:600], "m-hi-90": spreads[:600]})
        calibrator = ce.OnlineCalibrator(random_state=0).conformalize(frame[:400], forecast="m")
        regions = calibrator.backtest(frame[400:]).regions
        own = ce.compare(calibrator, frame[400:]).loc["model's own intervals", "coverage"]
        assert own == (abs(y) <= spreads[:600])[400:].mean()
    else:
        draws = norm.ppf(np.linspace(0.01, 0.99, 99))[:, None]
        answer = (lambda s: ([0.0], [s])) if source == "pair" else (lambda s: s * draws)
        regions = walk(y, 400, 1, lambda history, horizon: answer(spreads[len(history)])).regions
    widths = np.diff(ends(regions.bands(), -1), axis=0)[0]
    assert np.corrcoef(np.log(widths), np.log(spreads[400:600]))[0, 1] > 0.95


def test_a_spread_that_says_nothing_is_left_out():
    rng = np.random.default_rng(0)
    y, noise = rng.normal(size=400), rng.lognormal(size=400)
    given = ce.OnlineCalibrator(random_state=0).conformalize(y, 0 * y, scales=noise).predict_region([0], scales=[9])
    assert given.size == ce.OnlineCalibrator(random_state=0).conformalize(y, 0 * y).predict_region([0]).size


def test_nixtla_s_losses_take_the_layout_as_it_is():
    losses = pytest.importorskip("utilsforecast.losses")
    frame = long_backtest(series(200), 3)
    regions, truth = (
        ce.OnlineCalibrator(random_state=0).conformalize(frame[frame["cutoff"] < "2020-05"]).backtest(frame)
    )
    table = regions.to_nixtla(name="m").merge(frame.drop(columns="naive"))
    assert len(table) == truth.size
    assert losses.coverage(table, ["m"], level=90)["m"].mean() == pytest.approx(coverage(regions, truth, "each"))
    one = regions[[0]].to_nixtla(confidence_level=[0.8, 0.95])
    assert list(one) == ["unique_id", "ds", "Model", "Model-lo-95", "Model-lo-80", "Model-hi-80", "Model-hi-95"]


def test_the_report_measures_each_kind_of_band(skewed):
    report = ce.evaluate(*skewed)
    assert report.bands["coverage"].to_dict() == pytest.approx(
        {s: coverage(*skewed, s) for s in ("all", "series", "each")}
    )
    lower, upper = (end[:, :, 0] for end in ends(skewed.regions.bands("each"), skewed.y_true.shape))
    truth = skewed.y_true[:, :, 0]
    pinball = np.maximum(0.05 * (truth - lower), 0.95 * (lower - truth)) + np.maximum(
        0.95 * (truth - upper), 0.05 * (upper - truth)
    )
    assert report.bands_by_target.loc[0, "interval_score"] == pytest.approx(20 * pinball.mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scope": "joint"}, "scope must be one of"),
        ({"cumulative": True}, "have none"),
        ({"confidence_level": 0.9999}, "needs 9999"),
    ],
)
def test_a_claim_that_cannot_be_made_is_refused(options, message):
    _, y_true, y_pred = regression(200)
    with pytest.raises(ValueError, match=message):
        ce.EllipsoidCalibrator(scale=None).conformalize(y_true, y_pred).predict_region(y_pred).bands(**options)
