"""Our quantiles beside Chronos-2's own. Usage: python benchmarks/quantiles.py FOLDER [NAME ...]

FOLDER/chronos/NAME.csv.gz holds Chronos-2's forecasts: `unique_id`, `ds`, `cutoff` and a column a level. The truth is
the long frame FOLDER/groups/NAME.csv.gz for a panel, or else the wide frame FOLDER/series/NAME.csv.gz. The first half
of the cutoffs calibrate, and the second half are walked through.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import conformal_ellipsoids as ce

LEVELS = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]
COLUMNS = [str(level) for level in LEVELS]
KEYS = ["unique_id", "cutoff", "ds"]


def read(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, dtype={"unique_id": str}, keep_default_na=False, na_values=[""])
    return frame.assign(**{column: pd.to_datetime(frame[column]) for column in ("ds", "cutoff") if column in frame})


def calibrated(backtest: pd.DataFrame, history: pd.DataFrame, is_panel: bool) -> pd.DataFrame:
    """Return our quantiles for the second half of the cutoffs, with the ends of the bands for each series' path."""
    cutoffs = np.sort(backtest["cutoff"].unique())
    now = cutoffs[len(cutoffs) // 2]
    past = backtest[backtest["cutoff"] < now]
    past = past.assign(y=past["y"].where(past["ds"] <= now))
    if is_panel:
        calibrator = ce.PanelCalibrator(random_state=0).conformalize(past, history=history[history["ds"] <= now])
    else:
        calibrator = ce.OnlineCalibrator(random_state=0).conformalize(past)
    regions = calibrator.backtest(backtest).regions
    table = regions.bands("series").join(regions.quantiles(LEVELS).set_axis(COLUMNS, axis=1)).reset_index()
    table = table.rename(columns={"time": "ds"} if is_panel else {"time": "ds", "target": "unique_id"})
    table["cutoff"] = cutoffs[cutoffs.searchsorted(table["origin"].to_numpy()) - 1]
    return table[[*KEYS, *COLUMNS, "lower", "upper"]].merge(backtest[[*KEYS, "y"]], on=KEYS)


def judged(table: pd.DataFrame, units: pd.Series, floor: float) -> list[float]:
    """Return the 90% coverage of values and of whole paths, and the pinball loss in each series' mean move."""
    quantiles = np.sort(table[COLUMNS].to_numpy()).clip(floor)
    errors = table[["y"]].to_numpy() - quantiles
    losses = np.maximum(np.multiply(LEVELS, errors), np.subtract(LEVELS, 1) * errors).mean(axis=1)
    is_held = (errors[:, LEVELS.index(0.05)] >= 0) & (errors[:, LEVELS.index(0.95)] <= 0)
    paths = table["y"].between(table["lower"], table["upper"]).groupby([table["unique_id"], table["cutoff"]]).all()
    return [is_held.mean(), paths.mean(), (losses / table["unique_id"].map(units)).mean()]


def compare(folder: Path, name: str) -> float:
    file = f"{name}.csv.gz"
    is_panel = (folder / "groups" / file).exists()
    if is_panel:
        history = read(folder / "groups" / file)[["unique_id", "ds", "y"]]
    else:
        history = read(folder / "series" / file).melt("ds", var_name="unique_id", value_name="y")
    backtest = read(folder / "chronos" / file).merge(history, on=["unique_id", "ds"])
    ours = calibrated(backtest, history, is_panel)
    own = ours[KEYS].merge(backtest, on=KEYS)
    own = own.assign(lower=own["0.05"], upper=own["0.95"])

    seen = history[history["ds"] <= ours["cutoff"].min()]
    units = seen.groupby("unique_id")["y"].agg(lambda y: y.diff().abs().mean()).replace(0, np.nan)
    floor = 0 if seen["y"].min() >= 0 else -np.inf
    theirs, found = judged(own, units, floor), judged(ours, units, floor)
    figures = [theirs[0], found[0], theirs[1], found[1], found[2] / theirs[2]]
    print(f"| {name} | " + " | ".join(f"{figure:.3f}" for figure in figures) + " |", flush=True)
    return figures[-1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    names = sys.argv[2:] or sorted(path.name.split(".")[0] for path in (folder / "chronos").glob("*.csv.gz"))
    print("| Data | Values: Chronos-2 | Ours | Paths: Chronos-2 | Ours | Our loss, relative to its |")
    ratios = [compare(folder, name) for name in names]
    print(f"Geometric mean of the losses: {np.exp(np.log(ratios).mean()):.3f}")
