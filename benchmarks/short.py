"""The first region after a short history, and regions after a shock. Usage: python benchmarks/short.py

The series are AR(1) with correlated shocks, and the forecaster is the true model. One region's coverage is measured on
2,000 futures. Its size is relative to the ellipsoid of the true covariance that holds 90% of them.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import conformal_ellipsoids as ce

PERSISTENCE, SERIES, RUNS = 0.7, 2, 300
MIXING = np.linalg.cholesky((np.eye(SERIES) + 1) / 2)


def shocks(rng: np.random.Generator, tails: float, *shape: int) -> np.ndarray:
    draws = rng.normal(size=(*shape, SERIES)) @ MIXING.T
    return draws if np.isinf(tails) else draws / np.sqrt(rng.chisquare(tails, (*shape, 1)) / tails)


def series(noise: np.ndarray) -> np.ndarray:
    return lfilter([1], [1, -PERSISTENCE], noise, axis=-2)


def true_model(history: np.ndarray, horizon: int) -> np.ndarray:
    return np.outer(PERSISTENCE ** np.arange(1, horizon + 1), history[-1])


def first_region(rows: int, horizon: int, tails: float) -> dict[str, float]:
    rng, coverages, sizes = np.random.default_rng(1), [], []
    futures = shocks(rng, tails, 2000, horizon)
    square = np.quantile(((futures @ np.linalg.inv(MIXING).T) ** 2).sum(axis=(1, 2)), 0.9)
    best = ce.Ellipsoid(np.zeros(horizon * SERIES), square * np.kron(np.eye(horizon), MIXING @ MIXING.T)).size
    for run in range(RUNS):
        y = series(shocks(rng, tails, rows + 50))[-rows - 1 :]
        forecaster = ce.EllipsoidForecaster(true_model, horizon, random_state=run).conformalize(y, 1)
        region = forecaster.predict_region()[0]
        coverages.append(region.contains((true_model(y, horizon) + series(futures)).reshape(2000, -1)).mean())
        sizes.append(region.size / best)
    below = np.mean(np.array(coverages) < 0.7)
    return {"coverage": np.mean(coverages), "below 0.7": below, "size": np.exp(np.log(sizes).mean())}


def swollen_regions(event: str, run: int) -> int:
    """Count the regions, of 250 after 120 rows, that an event makes twice as large."""
    noise, hit = shocks(np.random.default_rng(run), np.inf, 370), np.outer(np.arange(370) - 130 >= 0, [1, 0])
    changed = series(noise + 10 * np.diff(hit, axis=0, prepend=0)) if event == "spike" else series(noise) + 20 * hit
    forecaster = ce.EllipsoidForecaster(true_model, 6, random_state=run).conformalize(changed[:120], 1)
    after, calm = (forecaster.backtest(y[120:]).regions.size for y in (changed, series(noise)))
    return int((after > 2 * calm).sum())


if __name__ == "__main__":
    settings = [(rows, horizon, tails) for tails in (np.inf, 3) for rows, horizon in [(30, 6), (60, 12), (120, 12)]]
    print(pd.DataFrame({each: first_region(*each) for each in settings}).T.round(3).to_string())
    for event in ("spike", "shift"):
        print(event, np.mean([swollen_regions(event, run) for run in range(20)]))
