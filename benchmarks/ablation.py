"""What dual removal adds to the defaults. Usage: python benchmarks/ablation.py [TABLES_FOLDER SERIES_FOLDER]

Each figure is the holdout size without it, over the size with it. On tables it is taken out of the blend of shapes. On
series, spikes are found by their length alone. The data and the splits are those of regression.py and forecast.py.
"""

import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from unittest.mock import patch

import numpy as np
import pandas as pd
from forecast import all_series, fitted_var, without_totals
from regression import MAX_ROWS, simulations, tables
from sklearn.ensemble import RandomForestRegressor

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal import scatter, shock_shape


def log_ratio(size: Callable[[], float], module: ModuleType) -> float:
    with patch.object(module, "supports_removal", lambda *_: False):
        without = size()
    return np.log(without / size())


def on_table(X: np.ndarray, y: np.ndarray, seed: int, scale: str | None) -> float:
    rows = np.random.default_rng(seed).permutation(len(y))[:MAX_ROWS]
    X, y, n = X[rows], y[rows] / y.std(axis=0), 2 * len(rows) // 5
    forest = RandomForestRegressor(30, min_samples_leaf=3, max_features=0.33, random_state=seed).fit(X[:n], y[:n])
    regressor = ce.EllipsoidRegressor(forest, scale=scale, random_state=seed)
    return log_ratio(
        lambda: regressor.conformalize(X[n : 2 * n], y[n : 2 * n]).predict_region(X[2 * n :]).size.mean(),
        scatter,
    )


def on_series(y: pd.DataFrame) -> float:
    model, start, stop = fitted_var(y)
    forecaster = ce.EllipsoidForecaster(model, 6, random_state=0)
    return log_ratio(
        lambda: forecaster.conformalize(y[:stop], start).backtest(y[stop:]).regions.size.mean(),
        shock_shape,
    )


def glitchy_series(share: float) -> Iterator[tuple[str, pd.DataFrame]]:
    """Four series that move almost as one, of which the first has a glitch in this share of its rows."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=(1500, 1)) + 0.1 * rng.normal(size=(1500, 4))
        y[600:, 0] += 20 * (rng.random(900) < share)
        yield str(seed), pd.DataFrame(y)


def show(name: str, logs: dict[str, float]) -> None:
    ratios, mean = np.exp(pd.Series(logs)), np.exp(np.mean(list(logs.values())))
    print(f"{name}: {mean:.3f}, from {ratios.min():.3f} to {ratios.max():.3f} ({ratios.idxmax()})")


def main(table_folder: str | None = None, series_folder: str | None = None) -> None:
    for scale in ("auto", None):
        real, simulated = (
            {
                name: np.mean([on_table(X, y, seed, scale) for seed in range(3 if len(y) >= 2000 else 10)])
                for name, X, y in named
            }
            for named in (tables(table_folder), simulations())
        )
        show(f"Real tables, scale={scale}", real)
        for name, value in simulated.items():
            print(f"{name}, scale={scale}: {np.exp(value):.3f}")
    show("Real series", {name: on_series(without_totals(y)) for name, y in all_series(series_folder)})
    for share in (0.01, 0.04):
        show(f"Series with {share:.0%} glitches", {name: on_series(y) for name, y in glitchy_series(share)})


if __name__ == "__main__":
    main(*sys.argv[1:])
