"""How panels scale, and how they cover. Usage: python benchmarks/panel.py [LONG.csv]

Without a file, it times 10,000 and 100,000 simulated series of 60 rows. With one, it backtests the last-value
forecast, 13 steps ahead, on each series' last 39 rows.
"""

import sys

import numpy as np
import pandas as pd
from timing import extra_bytes, timed

import conformal_ellipsoids as ce


def last_value(history: pd.Series, horizon: int) -> np.ndarray:
    return np.full(horizon, history.iloc[-1])


def cost(n_series: int) -> tuple[float, float, float]:
    """Return the seconds on one core and on all, and the extra bytes, to calibrate and give every series' region."""
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(n_series, 60)).cumsum(axis=1) * rng.lognormal(size=(n_series, 1))
    frame = pd.DataFrame(
        {"unique_id": np.arange(n_series).repeat(60), "ds": np.tile(np.arange(60), n_series), "y": walks.ravel()}
    )

    def work(n_jobs: int) -> ce.Regions:
        return ce.PanelForecaster(last_value, 6, n_jobs=n_jobs, random_state=0).conformalize(frame, 0).predict_region()

    return timed(lambda: work(1))[0], timed(lambda: work(-1))[0], extra_bytes(lambda: work(-1))


def coverage(path: str) -> None:
    frame = pd.read_csv(path)
    is_late = frame.groupby("unique_id").cumcount(ascending=False) < 39
    for name, options in {"covariance": {"shape": "covariance", "scale": None}, "default": {}}.items():
        forecaster = ce.PanelForecaster(last_value, 13, random_state=0, **options).conformalize(frame[~is_late], 0)
        report = ce.evaluate(*forecaster.backtest(frame[is_late]))
        low, middle = report.by_group["coverage"].quantile([0.1, 0.5])
        print(
            f"{name}: coverage {report.coverage:.3f} ({report.interval[0]:.3f} to {report.interval[1]:.3f}) of "
            f"{report.n:,} regions; by series, median {middle:.2f} and lowest decile {low:.2f}; size {report.size:.0f}"
        )


def main() -> None:
    if len(sys.argv) > 1:
        coverage(sys.argv[1])
        return
    cost(1000)  # compile, and start the workers
    small, large = cost(10_000), cost(100_000)
    for name, unit, a, b in zip(
        ["seconds, one core", "seconds, all cores", "extra MB"], [1, 1, 1e6], small, large, strict=True
    ):
        print(f"{name}: {a / unit:.1f} for 10,000 series and {b / unit:.1f} for 100,000, {b / a:.1f} times as much")


if __name__ == "__main__":
    main()
