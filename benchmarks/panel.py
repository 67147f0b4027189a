"""Panel bands beside statsforecast's. Usage: python benchmarks/panel.py SEASON HORIZON LONG.csv

AutoETS forecasts each series' last `horizon` rows from at most 300 before them. statsforecast's ConformalIntervals and
PanelCalibrator both get the three windows before those. At most 400 series count, among those that are long enough.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
from statsforecast.utils import ConformalIntervals

import conformal_ellipsoids as ce

WINDOWS, MAX_SERIES = 3, 400


def judged(forecasts: pd.DataFrame, holdout: pd.DataFrame, units: pd.Series) -> tuple[float, float]:
    """Return the coverage, and the mean interval score in each series' mean move, of intervals that are cut at 0."""
    table = holdout.merge(forecasts, on=["unique_id", "ds"])
    lower, upper = table["ETS-lo-90"].clip(0), table["ETS-hi-90"].clip(0)
    excess = (lower - table["y"]).clip(0) + (table["y"] - upper).clip(0)
    return (excess == 0).mean(), ((upper - lower + 20 * excess) / table["unique_id"].map(units)).mean()


def main(season: int, horizon: int, path: str) -> None:
    frame = pd.read_csv(path).groupby("unique_id").tail(300 + horizon)
    frame["ds"] = frame.groupby("unique_id").cumcount()
    by_series = frame.groupby("unique_id")["y"]
    usable = (by_series.size() >= (WINDOWS + 1) * horizon + 8) & (by_series.std() > 0)
    ids = np.random.default_rng(0).permutation(usable.index[usable])[:MAX_SERIES]
    frame = frame[frame["unique_id"].isin(ids)]
    is_late = frame.groupby("unique_id").cumcount(ascending=False) < horizon
    past, holdout = frame[~is_late], frame[is_late]
    units = past.groupby("unique_id")["y"].agg(lambda y: y.diff().abs().mean()).replace(0, np.nan)

    def model(**options: ConformalIntervals) -> StatsForecast:
        return StatsForecast([AutoETS(season, alias="ETS", **options)], freq=1, n_jobs=-1)

    own = model().forecast(df=past, h=horizon, level=[90])
    peer = model(prediction_intervals=ConformalIntervals(WINDOWS, horizon)).forecast(df=past, h=horizon, level=[90])
    windows = model().cross_validation(df=past, h=horizon, step_size=horizon, n_windows=WINDOWS, level=[90])
    panel = ce.PanelCalibrator(season_length=season, random_state=0).conformalize(windows, history=past)
    ours = panel.predict_region(own).to_nixtla(name="ETS")

    coverages, scores = zip(*(judged(each, holdout, units) for each in (own, peer, ours)), strict=True)
    figures = [*coverages, *(score / scores[0] for score in scores[1:])]
    print(f"| {len(ids)} | " + " | ".join(f"{figure:.3f}" for figure in figures) + " |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Series | Coverage: ETS | ConformalIntervals | Ours | Score to ETS's: ConformalIntervals | Ours |")
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
