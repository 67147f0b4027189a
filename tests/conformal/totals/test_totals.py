"""Totals of random walks, whose naive forecasts have errors of a known law."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import conformal_ellipsoids as ce
from conformal_ellipsoids import plot

N, H, NOW = 48, 3, 90
STORES, KINDS = np.arange(N) // 6, np.arange(N) % 3
TOTALS = ["region", "store", ["region", "kind"]]
KINDS_OF_PANEL = ["calibrator", "forecaster"]

pytestmark = pytest.mark.filterwarnings("ignore:A tail of")


def walks(seed=0, length=150, shared=0.5, by_store=0.5):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(N, length)) + shared * rng.normal(size=length)
    return (steps + by_store * rng.normal(size=(8, length))[STORES]).cumsum(axis=1)


def long(y):
    ids = np.arange(N).repeat(y.shape[1])
    rows = pd.DataFrame({"unique_id": ids, "ds": np.tile(np.arange(y.shape[1]), N), "y": y.ravel()})
    return rows.assign(store=STORES[ids], region=np.array(["west", "east"])[STORES[ids] // 4], kind=KINDS[ids])


def naive(history, horizon):
    return np.full(horizon, history.iloc[-1])


def zero(history, horizon):
    return np.zeros(horizon)


def windows(rows, seen, horizon=H, gap=0, model=naive):
    """Return a backtest with a window after each number of rows in `seen`."""
    parts = []
    for end in seen:
        last = rows[rows["ds"] == end - 1].set_index("unique_id")["y"] * (model is naive)
        part = rows[rows["ds"].between(end + gap, end + gap + horizon - 1) & rows["unique_id"].isin(last.index)]
        parts.append(part[["unique_id", "ds", "y"]].assign(cutoff=end - 1, model=part["unique_id"].map(last)))
    return pd.concat(parts, ignore_index=True)


class Planner:
    """Drives either class in the same way."""

    def __init__(self, kind, rows, n_windows=12, horizon=H, gap=0, model=naive, totals=TOTALS, **options):
        self.rows, self.now, self.shape = rows, NOW, (horizon, gap, model)
        past, first = rows[rows["ds"] < NOW], NOW - gap - n_windows * horizon
        options |= {"totals": totals, "random_state": 0}
        if kind == "forecaster":
            self.panel = ce.PanelForecaster(model, horizon, gap=gap, **options).conformalize(past, start=first)
        else:
            backtest = windows(past, range(first, NOW - gap, horizon), *self.shape)
            self.panel = ce.PanelCalibrator(**options).conformalize(backtest, history=past)

    def predict(self):
        if isinstance(self.panel, ce.PanelForecaster):
            return self.panel.predict_region()
        return self.panel.predict_region(windows(self.rows, [self.now], *self.shape).drop(columns=["y", "cutoff"]))

    def advance(self):
        self.panel.update(self.rows[self.rows["ds"].between(self.now, self.now + H - 1)])
        self.now += H

    def backtest(self):
        horizon, gap, _ = self.shape
        if isinstance(self.panel, ce.PanelForecaster):
            return self.panel.backtest(self.rows[self.rows["ds"] >= NOW], stride=horizon).regions
        seen = range(NOW, self.rows["ds"].max() + 2 - horizon - gap, horizon)
        return self.panel.backtest(windows(self.rows, seen, *self.shape)).regions


@cache
def first_regions(kind):
    return Planner(kind, long(walks())).predict()


def deviations(totals):
    """Return those (totals, steps) of a normal law with the same central 80%."""
    ends = totals.quantiles([0.1, 0.9])
    return ((ends[0.9] - ends[0.1]) / (2 * norm.ppf(0.9))).to_numpy().reshape(len(totals), -1)


def is_covered(totals, rows, by):
    bands = totals.bands("each").reset_index()
    truth = rows.assign(total="total").groupby([by or "total", "ds"])["y"].sum()
    found = truth[pd.MultiIndex.from_frame(bands[["unique_id", "time"]])].to_numpy()
    return (bands["lower"] <= found) & (found <= bands["upper"])


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
@pytest.mark.parametrize(
    ("by", "n_totals", "variance"),
    [
        (None, 1, 48 + 48**2 / 4 + 8 * 6**2 / 4),
        ("region", 2, 24 + 24**2 / 4 + 4 * 6**2 / 4),
        ("store", 8, 6 + 6**2 / 4 + 6**2 / 4),
        (["kind", "region"], 6, 8 + 8**2 / 4 + 4 * 2**2 / 4),
    ],
)
def test_nested_and_crossed_totals_are_as_wide_as_their_errors(kind, by, n_totals, variance):
    totals = first_regions(kind).totals(by)
    assert len(totals) == n_totals
    np.testing.assert_allclose(totals.prediction.sum(axis=0), walks()[:, NOW - 1].sum())
    assert np.mean(deviations(totals) / np.sqrt(variance * np.arange(1, H + 1))) == pytest.approx(1, abs=0.25)


def test_totals_are_labelled_by_their_groups_in_order():
    regions = first_regions("calibrator")
    assert list(regions.totals().index) == [("total", NOW)]
    assert list(regions.totals("region").index.unique("unique_id")) == ["east", "west"]
    assert regions.totals(["region", "kind"]).index[0] == ("east/0", NOW)
    np.testing.assert_allclose(regions.totals("region").prediction[0], walks()[24:, NOW - 1].sum())


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_errors_that_cancel_give_a_total_narrower_than_independence(kind):
    rng = np.random.default_rng(1)
    steps = rng.normal(size=(8, 6, 100))
    steps += 0.2 * rng.normal(size=steps.shape) - steps.mean(axis=1, keepdims=True)
    regions = Planner(kind, long(steps.reshape(N, -1).cumsum(axis=1))).predict()
    exact = 0.2 * np.sqrt(6 * np.arange(1, H + 1))  # a fifth of what independent errors give
    assert np.mean(deviations(regions.totals("store")) / exact) == pytest.approx(1, abs=0.25)
    drawn = regions.scenarios(1000, random_state=0).to_numpy().reshape(8, 6, H, -1).sum(axis=1)
    assert np.mean(drawn.std(axis=2) / exact) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_sparse_series_whose_medians_are_zero_add_up_to_their_means(kind):
    rows = long(np.random.default_rng(2).poisson(0.3, (N, 120)).astype(float))
    totals = Planner(kind, rows, model=zero).backtest().totals()
    quantiles = totals.quantiles([0.05, 0.5, 0.95])
    assert (totals.prediction == 0).all()
    assert (quantiles % 1 == 0).all(axis=None)
    np.testing.assert_allclose(quantiles.mean(), [8, 14, 21], atol=2)  # those of a Poisson law with a mean of 14.4


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
@pytest.mark.filterwarnings("ignore:The series")
def test_totals_follow_the_series_that_join_and_leave(kind):
    y = walks(3)
    rows = long(y)
    has_left = (rows["unique_id"] < 3) & (rows["ds"] >= NOW + H)
    is_yet_to_join = (rows["unique_id"] >= 42) & (rows["ds"] < NOW)
    found = []
    for each in (rows[~has_left & ~is_yet_to_join], rows):
        planner = Planner(kind, each)
        for _ in range(5):
            planner.predict()
            planner.advance()
        found.append(planner.predict().totals("store"))
    changed, steady = found
    np.testing.assert_allclose(changed.prediction[:, 0], np.bincount(STORES[3:], y[3:, planner.now - 1]))
    sizes = np.bincount(STORES[3:])
    expected = np.sqrt((sizes + sizes**2 / 2) / 24)  # a store of six series has a variance of 24
    np.testing.assert_allclose(deviations(changed).mean(axis=1) / deviations(steady).mean(axis=1), expected, rtol=0.25)


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_three_windows_give_first_totals_that_cover(kind):
    hits = {None: [], "store": []}
    for seed in range(20):
        rows = long(walks(seed, NOW + H))
        regions = Planner(kind, rows, n_windows=3, totals=["store"]).predict()
        for by, found in hits.items():
            found.append(is_covered(regions.totals(by), rows, by).mean())
    assert np.mean(hits[None]) >= 0.8
    assert 0.85 <= np.mean(hits["store"]) <= 0.98


def test_totals_cover_with_no_history():
    hits = []
    for seed in range(12):
        rows = long(walks(seed, NOW + H))
        backtest = windows(rows, [81, 84, 87]).assign(store=lambda frame: STORES[frame["unique_id"]])
        panel = ce.PanelCalibrator(totals=["store"], random_state=0).conformalize(backtest)
        regions = panel.predict_region(windows(rows, [NOW]).drop(columns=["y", "cutoff"]))
        hits.append(is_covered(regions.totals("store"), rows, "store").mean())
    assert 0.84 <= np.mean(hits) <= 0.98


@cache
def walked(kind, option):
    rows = long(walks(4, 120 if option == ("horizon", 1) else 180))
    return Planner(kind, rows, totals=["store"], **dict([option])).backtest().totals("store"), rows


STEERED = [("gap", 0), ("gap", 2), ("horizon", 1)]
FROZEN = ("adaptive", False)
TOO_WIDE = pytest.mark.xfail(strict=True, reason="Until it is steered, a total's ellipsoid covers about 0.97.")


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
@pytest.mark.parametrize("option", [*STEERED, FROZEN], ids=str)
def test_the_bands_of_a_backtest_s_totals_cover(kind, option):
    assert is_covered(*walked(kind, option), "store").mean() == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
@pytest.mark.parametrize("option", [*STEERED, pytest.param(FROZEN, marks=TOO_WIDE)], ids=str)
def test_the_ellipsoids_of_a_backtest_s_totals_cover(kind, option):
    totals, rows = walked(kind, option)
    assert totals.contains(rows).mean() == pytest.approx(0.9, abs=0.07)


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_a_focus_on_the_whole_path_adds_up_too(kind):
    found = []
    for seed in range(6):
        rows = long(walks(seed))
        totals = Planner(kind, rows, focus={"lead time": 1}).predict().totals("store")
        np.testing.assert_allclose(totals.prediction[:, 0], H * np.bincount(STORES, walks(seed)[:, NOW - 1]))
        found.append(deviations(totals).mean())
    assert np.mean(found) == pytest.approx(np.sqrt(24 * (9 + 4 + 1)), rel=0.25)
    assert totals.contains(rows).shape == (8,)


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_totals_are_steered_by_their_own_misses_under_a_growing_bias(kind):
    drift = np.linspace(-0.5, 1, 270).clip(0).cumsum()  # slight in a series, and plain in their total
    rows = long(walks(6, 270, shared=0, by_store=0) + drift)
    steered, frozen = (
        is_covered(Planner(kind, rows, totals=[], adaptive=adaptive).backtest().totals(), rows, None).mean()
        for adaptive in (True, False)
    )
    assert steered >= 0.8
    assert frozen < 0.6


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_totals_are_evaluated_and_drawn_with_the_series_truth(kind):
    rows = long(walks(7, 105))
    totals = Planner(kind, rows).backtest().totals("region")
    own = rows.groupby(["region", "ds"], as_index=False)["y"].sum().rename(columns={"region": "unique_id"})
    np.testing.assert_allclose(totals.distance(rows), totals.distance(own))
    assert ce.evaluate(totals, rows).coverage == totals.contains(own).mean()
    lines = [plot.fan(totals, truth, "east", ax=plt.subplots()[1]).lines for truth in (rows, own)]
    plt.close("all")
    assert len(lines[0]) == len(lines[1]) > 1
    for found, expected in zip(*lines, strict=True):
        np.testing.assert_allclose(found.get_ydata(), expected.get_ydata())


def test_series_that_are_numbered_like_their_stores_are_not_taken_for_the_totals():
    rows, totals = long(walks()), first_regions("calibrator").totals("store")
    own = rows.groupby(["store", "ds"], as_index=False)["y"].sum().rename(columns={"store": "unique_id"})
    np.testing.assert_allclose(totals[:2].distance(own), totals.distance(rows)[:2])
    with pytest.raises(ValueError, match=r"has no line for .*47 at 90"):
        totals.distance(rows[rows["unique_id"] != 47])


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_a_saved_panel_scores_its_pending_totals(kind, tmp_path):
    kept, opened = Planner(kind, long(walks())), Planner(kind, long(walks()))
    kept.predict()
    kept.panel.save(tmp_path / "panel.ce")
    unscored = opened.panel
    opened.panel = ce.load(tmp_path / "panel.ce", **({"model": naive} if kind == "forecaster" else {}))
    kept.advance()
    opened.advance()
    expected = kept.predict().totals("store").bands()
    pd.testing.assert_frame_equal(opened.predict().totals("store").bands(), expected)
    opened.panel, opened.now = unscored, NOW
    opened.advance()
    assert not np.allclose(opened.predict().totals("store").bands()["upper"], expected["upper"])


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
@pytest.mark.parametrize(
    ("by", "groups"), [(None, 0 * STORES), ("store", STORES), (["region", "kind"], 3 * (STORES < 4) + KINDS)]
)
def test_scenarios_added_up_by_group_agree_with_the_totals(kind, by, groups):
    regions = first_regions(kind)
    draws = regions.scenarios(2000, random_state=0).to_numpy().reshape(N, H, -1)
    added = np.array([draws[groups == group].sum(axis=0) for group in np.unique(groups)])
    assert_agree(added, regions.totals(by))


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_the_totals_scenarios_add_up_to_the_grand_total(kind):
    regions = first_regions(kind)
    draws = regions.totals("store").scenarios(2000, random_state=0).to_numpy().reshape(8, H, -1)
    assert_agree(draws.sum(axis=0, keepdims=True), regions.totals())


def assert_agree(draws, totals):
    low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=2)
    sizes = deviations(totals)
    assert np.mean((high - low) / (2 * norm.ppf(0.9)) / sizes) == pytest.approx(1, abs=0.15)
    assert np.mean(np.abs(middle - totals.quantiles(0.5).to_numpy().reshape(-1, H)) / sizes) < 0.25


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_a_grouping_that_was_not_named_is_refused(kind):
    with pytest.raises(ValueError, match=r"No totals by 'kind' were calibrated. Pass totals=\[.*'kind'\], and call"):
        first_regions(kind).totals("kind")


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_a_series_with_no_group_or_with_two_is_refused(kind):
    rows = long(walks())
    is_one = rows["unique_id"] == 7
    with pytest.raises(ValueError, match=r"The series \W?7\W? have no 'region'.*Give each one"):
        Planner(kind, rows.assign(region=rows["region"].mask(is_one)))
    with pytest.raises(ValueError, match=r"The series \W?7\W? have more than one 'store'.*Give each one"):
        Planner(kind, rows.assign(store=rows["store"].mask(is_one & (rows["ds"] > 20), 5)))


@pytest.mark.parametrize("kind", KINDS_OF_PANEL)
def test_forecasts_from_different_origins_are_refused(kind):
    rows = long(walks())
    panel = Planner(kind, rows).panel.update(rows[(rows["unique_id"] == 7) & (rows["ds"] == NOW)])
    forecasts = pd.concat(
        [windows(rows, [NOW]).query("unique_id != 7"), windows(rows, [NOW + 1]).query("unique_id == 7")]
    )
    regions = panel.predict_region(*([forecasts.drop(columns=["y", "cutoff"])] if kind == "calibrator" else []))
    with pytest.raises(ValueError, match=r"series \W?7\W? start at other times.*from the same origin"):
        regions.totals("store")
