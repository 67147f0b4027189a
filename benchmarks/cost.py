"""What calibration costs, beside a peer in the same run. Usage: python benchmarks/cost.py"""

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from timing import extra_bytes, timed

import conformal_ellipsoids as ce


def table(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return truth, predictions and features, with scales and a correlation that depend on the features."""
    rng = np.random.default_rng(0)
    X, errors = rng.normal(size=(2, n, 10))
    errors[:, 1] += 2 * np.sign(X[:, 1]) * errors[:, 0]
    y_pred = X @ rng.normal(size=(10, 10))
    return y_pred + errors * np.exp(X[:, :1] / 2), y_pred, X


def walks(n: int, k: int, horizon: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return hourly random walks and their last-value forecasts."""
    y = np.random.default_rng(0).normal(size=(n + 1, k)).cumsum(axis=0)
    return pd.DataFrame(y[1:], pd.date_range("2020", periods=n, freq="h")), np.repeat(y[:-1, None], horizon, axis=1)


def nightly(history: int) -> float:
    """Return the mean seconds of one region and one update, refits included."""
    y, forecasts = walks(history + 500, 3, 6)
    calibrator = ce.OnlineCalibrator(random_state=0).conformalize(y[:history], forecasts[:history])

    def loop() -> None:
        for t in range(history, len(y)):
            calibrator.predict_region(forecasts[t])
            calibrator.update(y[t : t + 1])

    return timed(loop)[0] / 500


def main() -> None:
    small, large, calibrator = table(2400), table(10**6), ce.EllipsoidCalibrator(random_state=0)
    unit = timed(lambda: RandomForestRegressor(n_jobs=-1, random_state=0).fit(small[2], small[0]), 2)[0]
    print(f"The peer, a default random forest fitted to 2,400 x 10: {unit:.2f} s")
    works = {
        "Calibrate 2,400 x 10": (lambda: calibrator.conformalize(*small), 2),
        "Calibrate 1,000,000 x 10": (lambda: calibrator.conformalize(*large), 1),
        "Predict and test 1,000,000 x 10": (lambda: calibrator.predict_region(*large[1:]).contains(large[0]), 1),
        "Calibrate 4,000 origins of 24 x 7": (lambda: ce.OnlineCalibrator().conformalize(*walks(4023, 7, 24)), 1),
        "Calibrate 4,000 origins of 24 x 40": (lambda: ce.OnlineCalibrator().conformalize(*walks(4023, 40, 24)), 1),
    }
    for name, (work, repeats) in works.items():
        seconds = timed(work, repeats)[0]
        print(f"{name}: {seconds:.1f} s, {seconds / unit:.1f} forests, {extra_bytes(work) / 1e6:,.0f} MB extra")
    short, long = nightly(3000), nightly(30_000)
    print(
        f"A region and an update of 6 x 3: {1e3 * short:.1f} ms after 3,000 rows, and {long / short:.2f} times "
        "that after 30,000"
    )


if __name__ == "__main__":
    main()
