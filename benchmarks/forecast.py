"""Holdout size and coverage of path regions around a VAR. Usage: python benchmarks/forecast.py [FOLDER]

FOLDER holds CSV series, gzipped or not, with times in the first column. By default the data come with statsmodels. Of
the last 10,000 rows, 40% train, 40% calibrate and 20% test. Sizes are relative to a covariance ellipsoid that is
refitted, with the same online radius.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.datasets import interest_inflation, macrodata
from statsmodels.tsa.api import VAR

import conformal_ellipsoids as ce

MAX_ROWS = 10_000
VARIANTS = {
    "frozen": {"shape": "covariance", "scale": None, "adaptive": False},
    "online": {"shape": "covariance", "scale": None},
    "shape auto": {"scale": None},
    "default": {},
}


def all_series(folder: str | None) -> Iterator[tuple[str, pd.DataFrame]]:
    if folder is None:
        macro = macrodata.load_pandas().data
        yield "US growth", np.log(macro[["realgdp", "realcons", "realinv"]]).diff().dropna()
        yield "US rates", macro[["tbilrate", "unemp", "infl"]]
        yield "German rates", interest_inflation.load_pandas().data[["Dp", "R"]]
        return
    for path in sorted(Path(folder).glob("*.csv*")):
        frame = pd.read_csv(path, index_col=0).dropna(axis=1).tail(MAX_ROWS)
        times = None if frame.index.dtype.kind in "iu" else pd.DatetimeIndex(frame.index, freq="infer")
        if len(frame) >= 10 * frame.shape[1]:
            yield (
                path.name.partition(".")[0],
                frame.set_axis(times if times is not None and times.freq else range(len(frame))),
            )


def without_totals(y: pd.DataFrame) -> pd.DataFrame:
    """statsmodels' VAR cannot choose an order when some columns determine another."""
    triangle = np.abs(np.linalg.qr((y - y.mean()) / y.std(), mode="r").diagonal())
    return y.loc[:, triangle > 1e-6]


def fitted_var(y: pd.DataFrame) -> tuple[Any, int, int]:
    """Return the model, and the rows at which calibration starts and stops."""
    start, stop = 2 * len(y) // 5, 4 * len(y) // 5
    model = VAR(y[:start].to_numpy())
    return model.fit(max(1, model.select_order(min(48, max(1, start // (10 * y.shape[1])))).aic)), start, stop


def measure(y: pd.DataFrame, horizon: int) -> dict[str, float]:
    model, start, stop = fitted_var(y)
    reports = {}
    for name, options in VARIANTS.items():
        forecaster = ce.EllipsoidForecaster(model, horizon, random_state=0, **options).conformalize(y[:stop], start)
        reports[name] = ce.evaluate(*forecaster.backtest(y[stop:]))
        if name == "frozen":
            box = ce.compare(forecaster, y[stop:]).loc["MAPIE, Bonferroni"]
    unit = reports["online"].size
    coverages = {f"coverage, {name}": reports[name].coverage for name in ("frozen", "online", "default")}
    sizes = {"box": box["size"], "shape auto": reports["shape auto"].size, "default": reports["default"].size}
    return (
        {"origins": reports["default"].n, "coverage, box": box["coverage"]}
        | coverages
        | {f"size, {name}": size / unit for name, size in sizes.items()}
    )


def main() -> None:
    named = all_series(sys.argv[1] if len(sys.argv) > 1 else None)
    table = pd.DataFrame({f"{name}, h={h}": measure(without_totals(y), h) for name, y in named for h in (1, 6)}).T
    sizes = table.filter(like="size")
    table.loc["mean (geometric for sizes)"] = pd.concat(
        [table.filter(like="coverage").mean(), np.exp(np.log(sizes).mean())]
    )
    print(table.to_string(float_format="{:.3f}".format, formatters={"origins": "{:.0f}".format}, na_rep=""))


if __name__ == "__main__":
    main()
