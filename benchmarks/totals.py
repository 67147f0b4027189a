"""Totals beside hierarchicalforecast's intervals. Usage: python benchmarks/totals.py FOLDER [NAME ...]

FOLDER holds NAME.csv.gz: `unique_id`, `ds`, `y` and the columns that group the series. ETS forecasts every series and
every total. hierarchicalforecast gets all of those forecasts, with their intervals and fitted values. PanelCalibrator
gets those of the series alone, and starts from the four windows before the holdout.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import BottomUp, MinTrace
from hierarchicalforecast.utils import aggregate
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

import conformal_ellipsoids as ce

PANELS = {  # the season, the horizon, and the columns to add up by
    "aus_livestock": (12, 6, ["state", "animal"]),
    "aus_retail": (12, 6, ["state", "industry"]),
    "aus_trips": (4, 4, ["state", "purpose"]),
    "m5_tiny": (7, 7, ["store", "dept"]),
}
CALIBRATION_WINDOWS, HOLDOUT_WINDOWS, MAX_ROWS = 4, 6, 144
KEYS = ["unique_id", "ds"]
PEERS = {
    "BottomUp, normality": (BottomUp(), "normality"),
    "BottomUp, bootstrap": (BottomUp(), "bootstrap"),
    "MinT, normality": (MinTrace("mint_shrink"), "normality"),
    "MinT, bootstrap": (MinTrace("mint_shrink"), "bootstrap"),
}


def read(path: Path, columns: list[str]) -> pd.DataFrame:
    """Return the latest rows, with whole numbers as times and a column `all` for the grand total."""
    frame = pd.read_csv(path, keep_default_na=False).groupby("unique_id").tail(MAX_ROWS)
    frame = frame.assign(ds=frame["ds"].rank(method="dense").astype(int), all="total")
    frame["series"] = frame["unique_id"].factorize()[0].astype(str)
    return frame[["all", *columns, "series", "ds", "y"]]


def forecast(rows: pd.DataFrame, cutoff: int, season: int, horizon: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the forecasts and the fitted values."""
    model = StatsForecast([AutoETS(season, model="ANA", alias="ETS")], freq=1)
    forecasts = model.forecast(df=rows[rows["ds"] <= cutoff], h=horizon, level=[90], fitted=True)
    return forecasts, model.forecast_fitted_values()[[*KEYS, "y", "ETS"]]


def ends(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    return frame[KEYS].assign(lower=frame[f"{name}-lo-90"].clip(0), upper=frame[f"{name}-hi-90"].clip(0))


def our_intervals(backtest: pd.DataFrame, history: pd.DataFrame, season: int, columns: list[str]) -> pd.DataFrame:
    """Return the totals of a walk through the windows after the history, under hierarchicalforecast's ids."""
    panel = ce.PanelCalibrator(season_length=season, totals=columns, random_state=0)
    panel.conformalize(backtest[backtest["ds"] <= history["ds"].max()], history=history)
    regions = panel.backtest(backtest).regions
    tables = [regions.totals().to_nixtla()]
    for column in columns:
        table = regions.totals(column).to_nixtla()
        tables.append(table.assign(unique_id="total/" + table["unique_id"].astype(str)))
    return ends(pd.concat(tables), "Model")


def judged(intervals: pd.DataFrame, rows: pd.DataFrame, groupings: list[np.ndarray]) -> np.ndarray:
    """Return the coverage, and the interval score in each total's mean move. Each grouping weighs the same."""
    units = rows.groupby("unique_id")["y"].agg(lambda y: y.diff().abs().mean()).replace(0, np.nan)
    table = intervals.merge(rows, on=KEYS)
    excess = (table["lower"] - table["y"]).clip(0) + (table["y"] - table["upper"]).clip(0)
    score = (table["upper"] - table["lower"] + 20 * excess) / table["unique_id"].map(units)
    figures = pd.DataFrame({"coverage": excess == 0, "score": score})
    return np.mean([figures[table["unique_id"].isin(ids)].mean() for ids in groupings], axis=0)


def compare(path: Path, season: int, horizon: int, columns: list[str]) -> None:
    frame = read(path, columns)
    bottom = ["all", *columns, "series"]
    rows, summing, tags = aggregate(frame, [["all"], *(["all", column] for column in columns), bottom])
    cutoffs = frame["ds"].max() - horizon * np.arange(CALIBRATION_WINDOWS + HOLDOUT_WINDOWS, 0, -1)
    windows = {cutoff: forecast(rows, cutoff, season, horizon) for cutoff in cutoffs}

    found = {}
    for name, (method, intervals) in PEERS.items():
        tables = []
        for cutoff in cutoffs[CALIBRATION_WINDOWS:]:
            forecasts, fitted = windows[cutoff]
            table = HierarchicalReconciliation([method]).reconcile(
                forecasts, tags, summing, fitted, level=[90], intervals_method=intervals
            )
            tables.append(ends(table, next(column for column in table if column.startswith("ETS/"))))
        found[name] = pd.concat(tables)

    history = frame.assign(unique_id=frame[bottom].agg("/".join, axis=1))[[*KEYS, "y", *columns]]
    backtest = pd.concat(forecasts.assign(cutoff=cutoff) for cutoff, (forecasts, _) in windows.items())
    backtest = backtest.merge(history[[*KEYS, "y"]], on=KEYS)
    found["Ours"] = our_intervals(backtest, history[history["ds"] <= cutoffs[CALIBRATION_WINDOWS]], season, columns)

    figures = [judged(intervals, rows, list(tags.values())[:-1]) for intervals in found.values()]
    cells = [f"{coverage:.2f}, {score / figures[-1][1]:.2f}" for coverage, score in figures]
    print(f"| {path.name.split('.')[0]} ({history['unique_id'].nunique()}) | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Panel (series): coverage, score relative to ours | " + " | ".join([*PEERS, "Ours"]) + " |")
    for name in sys.argv[2:] or PANELS:
        compare(Path(sys.argv[1]) / f"{name}.csv.gz", *PANELS[name])
