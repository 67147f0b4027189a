import base64
import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import last_value, panel, series, split_panel

import conformal_ellipsoids as ce
from conformal_ellipsoids import plot
from conformal_ellipsoids.evaluation.widths import measure_widths

MATRIX = np.array([[4, 1.5, 1, 0], [1.5, 1, 0.2, 0], [1, 0.2, 2, 0.5], [0, 0, 0.5, 1]])
REGION = ce.Ellipsoid([1, 2, 3, 4], MATRIX, labels=list("abcd"))
NAMES = ["<script>alert(1)</script>", r"$\bad$ & co", "気温"]
Y = series(260).set_axis(NAMES, axis=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def backtest():
    return ce.EllipsoidForecaster(last_value, 3, random_state=0).conformalize(Y[:160], 1).backtest(Y[160:])


def line(ax, name):
    return next(each for each in ax.lines if each.get_label() == name).get_xydata()


def test_a_shadow_s_outline_is_on_its_boundary_and_says_shadow():
    given = plt.subplots()[1]
    assert plot.ellipse(REGION, ["b", "a"], ax=given) is given and "Shadow" in given.get_title("left")
    np.testing.assert_allclose(ce.Ellipsoid([2, 1], [[1, 1.5], [1.5, 4]]).distance(line(given, "region")), 1)


def test_a_cut_s_outline_is_on_the_region_s_boundary_and_says_cut():
    ax = plot.ellipse(REGION, given={"c": 3.5, "d": 4.2})
    outline = line(ax, "region")
    np.testing.assert_allclose(REGION.distance(np.column_stack([outline, np.tile([3.5, 4.2], (len(outline), 1))])), 1)
    assert "Cut" in ax.get_title("left") and "empty" in plot.ellipse(REGION, given={"c": 99}).get_title("left")


def test_an_outline_with_a_limit_stays_within_the_region():
    region = REGION.project(["a", "b"])
    outline = line(plot.ellipse(region.clip(lower={"a": 1})), "region")
    assert outline[:, 0].min() == pytest.approx(1) and region.distance(outline).max() == pytest.approx(1)


def test_truth_is_marked_by_the_whole_region_and_the_box_is_drawn():
    ax = plot.ellipse(REGION, y_true=[[1, 2, 3, 4], [1.1, 2, 3, 40]], box=([0, 1, 0, 0], [5, 3, 9, 9]))
    np.testing.assert_array_equal([line(ax, "truth, inside"), line(ax, "truth, outside")], [[[1, 2]], [[1.1, 2]]])
    assert ax.patches[-1].get_bbox().bounds == (0, 1, 5, 2)


def test_the_grid_shows_each_pair():
    grid = plot.pairs(REGION)
    assert grid.shape == (3, 3)
    np.testing.assert_allclose(REGION.project(["b", "d"]).distance(line(grid[2, 1], "region")), 1)


def test_the_fan_shows_the_bands_the_history_and_the_truth(backtest):
    ax = plot.fan(backtest.regions, Y, NAMES[1])
    bands = backtest.regions[[-1]].bands().xs(NAMES[1], level="target")[["lower", "upper"]].to_numpy()
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1].round(6)) == set(bands.round(6).ravel())
    np.testing.assert_array_equal(line(ax, "truth")[:, 1], Y[NAMES[1]][-3:])
    assert line(ax, "history")[-1, 1] == Y[NAMES[1]].iloc[-4]
    ax.figure.canvas.draw()  # the name is no valid formula, and must not be read as one


def scenario_lines(ax):
    color = next(each for each in ax.lines if each.get_label() == "scenarios").get_color()
    return np.transpose([each.get_ydata() for each in ax.lines if each.get_color() == color])


def test_the_fan_draws_seeded_scenarios_on_request(backtest):
    ax = plot.fan(backtest.regions, Y, NAMES[1], scenarios=5)
    paths = backtest.regions[[-1]].scenarios(5, random_state=0).xs(NAMES[1], level="target")
    np.testing.assert_array_equal(scenario_lines(ax), paths)
    assert ax.get_legend_handles_labels()[1].count("scenarios") == 1
    assert "scenarios" not in plot.fan(backtest.regions, Y).get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="scenarios"):
        plot.fan(backtest.regions, Y, scenarios=-1)


@pytest.mark.parametrize("horizon", [1, 4])
def test_a_panel_s_fan_draws_the_scenarios_of_its_own_series(horizon):
    frame = panel([40] * 20)
    regions = ce.PanelForecaster(last_value, horizon, random_state=0).conformalize(frame, 0).predict_region()
    own = regions[regions.index.get_level_values("unique_id") == "s7"]
    ax = plot.fan(regions, frame, "s7", scenarios=3)
    np.testing.assert_array_equal(scenario_lines(ax), own.scenarios(3, random_state=0))


def test_the_checks_draw_what_was_measured(backtest):
    report = ce.evaluate(*backtest)
    ax = plot.rolling_coverage(report)
    np.testing.assert_array_equal(line(ax, "rolling coverage")[:, 1], report.over_time)
    assert len(line(ax, "miss")) == report.n - report.n_covered
    level, achieved = line(plot.calibration(report), "achieved")[60]
    forecaster = ce.EllipsoidForecaster(last_value, 3, random_state=0).conformalize(Y[:160], 1)
    measured = ce.evaluate(*forecaster.backtest(Y[160:], confidence_level=level)).coverage
    assert achieved == pytest.approx(measured, abs=0.04)


def test_the_removal_path_is_the_fit_s():
    fit = ce.confidence_ellipsoid(Y, 0.8, random_state=0)
    np.testing.assert_array_equal(
        line(plot.removal_path(fit), "encloses the remaining points")[:, 1], fit.path["log_volume"]
    )


def test_the_page_is_self_contained_and_keeps_text_as_text(backtest, tmp_path):
    report = ce.evaluate(*backtest)
    report.save_html(tmp_path / "report.html", history=Y)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.verdict in page and "<script" not in page and "&lt;script&gt;" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    pictures = [
        ElementTree.fromstring(base64.b64decode(each.removeprefix("data:image/svg+xml;base64,"))) for each in sources
    ]
    assert len(pictures) == 6 and all(
        name in picture.itertext() for name, picture in zip(NAMES, pictures, strict=False)
    )
    assert page.index("bands like these held") < page.index("How wide") < page.index("volume")


def test_a_panel_has_a_page_too(tmp_path):
    frame = panel([60] * 20)
    past, holdout = split_panel(frame, 10)
    ce.evaluate(*ce.PanelForecaster(last_value, 2, scale=None).conformalize(past, 0).backtest(holdout)).save_html(
        tmp_path / "p.html", history=frame
    )
    assert "largest 6 of 20 series" in (tmp_path / "p.html").read_text(encoding="utf-8")


def test_a_fan_chart_names_what_it_lacks(backtest):
    with pytest.raises(ValueError, match="history needs times"):
        plot.fan(backtest.regions, Y.to_numpy())
    with pytest.raises(ValueError, match=r"regions\[\[i\]\]"):
        plot.fan(backtest.regions[0], Y)


def test_a_short_panel_backtest_has_coverage_at_each_origin():
    past, holdout = split_panel(panel([50] * 30, dated=True), 12)
    report = ce.evaluate(*ce.PanelForecaster(last_value, 4, scale=None).conformalize(past, 0).backtest(holdout))
    assert len(report.over_time) == 9 and report.over_time.mean() == pytest.approx(report.coverage)


def test_no_legend_covers_its_axes(backtest):
    report = ce.evaluate(*backtest)
    drawn = [
        plot.fan(backtest.regions, Y),
        plot.ellipse(backtest.regions[0]),
        plot.rolling_coverage(report),
        plot.calibration(report),
    ]
    for ax in drawn:
        ax.figure.canvas.draw()
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_the_usual_bands_of_the_page_are_a_gaussian_s(backtest):
    found = measure_widths(ce.evaluate(*backtest), np.ones(9), None)
    np.testing.assert_allclose(found.widths["Each value alone", "usual"], 2 * 1.6449, rtol=1e-4)
    ours = backtest.regions.bands().eval("upper - lower").groupby("target").mean()
    np.testing.assert_allclose(found.widths["All values at once", "these bands"], ours[NAMES])
