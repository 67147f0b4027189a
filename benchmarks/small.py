"""Coverage of the first regions and bands from very few rows, by simulation. Usage: python benchmarks/small.py"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce

RUNS, FUTURES = 150, 200
Trial = tuple[ce.Regions, np.ndarray]  # with truths (futures, regions, d)


def split(rng: np.random.Generator, n: int, missing: float = 0.0) -> Trial:
    y = np.where(rng.random((n, 3)) < missing, np.nan, rng.standard_t(4, (n, 3)))
    calibrator = ce.EllipsoidCalibrator(missing="drop", random_state=rng).conformalize(y, np.zeros(y.shape))
    return calibrator.predict_region(np.zeros((1, 3))), rng.standard_t(4, (FUTURES, 1, 3))


def cross(rng: np.random.Generator, n: int, model: Any) -> Trial:
    X = rng.normal(size=(n + FUTURES, 4))
    y = X[:, :3] + rng.standard_t(4, (len(X), 3)) * np.exp(X[:, 3:] / 2)
    regressor = ce.EllipsoidRegressor(model, prefit=False, random_state=rng).fit(X[:n], y[:n])
    return regressor.predict_region(X[n:]), y[None, n:]


def online(rng: np.random.Generator, n: int, missing: float = 0.0, gap: int = 0, stride: int = 1) -> Trial:
    y = rng.normal(size=(n, 2)).cumsum(axis=0)
    y[1:-1][rng.random((n - 2, 2)) < missing] = np.nan
    forecaster = ce.EllipsoidForecaster(
        lambda past, steps: np.tile(past[-1], (steps, 1)), 3, gap=gap, stride=stride, missing="drop", random_state=rng
    )
    futures = y[-1] + rng.normal(size=(FUTURES, gap + 3, 2)).cumsum(axis=1)[:, gap:]
    return forecaster.conformalize(y, 1).predict_region(), futures.reshape(FUTURES, 1, 6)


def panel(rng: np.random.Generator, k: int, n_windows: int) -> Trial:
    units = rng.lognormal(size=(k, 1))
    y = units * rng.normal(size=(k, 30)).cumsum(axis=1)
    history = pd.DataFrame({"unique_id": np.arange(k).repeat(30), "ds": np.tile(np.arange(30), k), "y": y.ravel()})

    def window(cutoff: int) -> pd.DataFrame:
        lines = {"unique_id": np.arange(k).repeat(3), "ds": np.tile(cutoff + np.arange(1, 4), k), "cutoff": cutoff}
        return pd.DataFrame(lines).assign(naive=y[:, cutoff].repeat(3))

    windows = pd.concat(map(window, 26 - 3 * np.arange(n_windows))).merge(history)
    regions = ce.PanelCalibrator(random_state=rng).conformalize(windows, history).predict_region(window(29))
    return regions, y[:, -1:] + units * rng.normal(size=(20, k, 3)).cumsum(axis=2)


def coverages(regions: ce.Regions, truths: np.ndarray) -> list[float]:
    def inside(scope: str) -> np.ndarray:
        lower, upper = regions.bands(scope)[["lower", "upper"]].to_numpy().T.reshape(2, *truths.shape[1:])
        return (lower <= truths) & (truths <= upper)

    hits = regions[0].contains(truths[:, 0]) if len(regions) == 1 else [regions.contains(each) for each in truths]
    return [np.mean(hits), inside("all").all(axis=2).mean(), inside("each").mean()]


TRIALS: dict[str, Callable[[np.random.Generator], Trial]] = {
    "Split, 17 rows": partial(split, n=17),
    "Split, 60 rows with 25% of values missing": partial(split, n=60, missing=0.25),
    "Cross-conformal, 30 rows, ridge": partial(cross, n=30, model=Ridge()),
    "Cross-conformal, 200 rows, extra trees": partial(cross, n=200, model=ExtraTreesRegressor(10, random_state=0)),
    "Online, 30 rows": partial(online, n=30),
    "Online, 40 rows, gap 2": partial(online, n=40, gap=2),
    "Online, 60 rows with 15% missing": partial(online, n=60, missing=0.15),
    "Online, 60 rows, stride 3": partial(online, n=60, stride=3),
    "Panel, 6 series × 3 windows": partial(panel, k=6, n_windows=3),
    "Panel, 60 series × 3 windows": partial(panel, k=60, n_windows=3),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, trial in TRIALS.items():
        found = np.array([coverages(*trial(np.random.default_rng(seed))) for seed in range(RUNS)])
        figures = [*found.mean(axis=0), found.std(axis=0).max() / RUNS**0.5]
        print(f"| {name} | " + " | ".join(f"{figure:.3f}" for figure in figures) + " |", flush=True)
