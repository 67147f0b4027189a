"""Holdout size and coverage of joint regions around a random forest. Usage: python benchmarks/regression.py [FOLDER]

FOLDER holds CSV tables, gzipped or not, whose target columns start with "y_". By default the data come with
scikit-learn and statsmodels. Two simulations are always added. Of up to 6,000 rows, 40% train, 40% calibrate and 20%
test, over 3 shuffles, or 20 below 2,000 rows. Sizes are relative to the covariance ellipsoid's.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.covariance import MinCovDet
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import NearestNeighbors

import conformal_ellipsoids as ce

LEVEL, MAX_ROWS = 0.9, 6000
OURS = {
    "covariance": {"shape": "covariance", "scale": None},
    "dual removal": {"shape": "dual_removal", "scale": None},
    "shape auto": {"scale": None},
    "default": {},
}
COLUMNS = ["box", "MinCovDet", "neighbours", "dual removal", "shape auto", "default"]
Table = tuple[str, np.ndarray, np.ndarray]


def tables(folder: str | None) -> Iterator[Table]:
    if folder is not None:
        for path in sorted(Path(folder).glob("*.csv*")):
            frame = pd.read_csv(path).select_dtypes("number")
            targets = [name for name in frame if name.startswith("y_")]
            frame = frame.dropna(subset=targets)
            yield (
                path.name.partition(".")[0],
                frame.drop(columns=targets).to_numpy(float),
                frame[targets].to_numpy(float),
            )
        return
    from statsmodels.datasets import randhie

    cancer, diabetes, digits = (
        datasets.load_breast_cancer().data,
        datasets.load_diabetes().data,
        datasets.load_digits().data,
    )
    yield "breast cancer", cancer[:, :10], cancer[:, 20:]
    yield "diabetes", diabetes[:, :4], diabetes[:, 4:]
    yield "digits", digits[:, :32], digits[:, 42:46]
    health, targets = randhie.load_pandas().data, ["mdvis", "disea"]
    yield "RAND health", health.drop(columns=targets).to_numpy(float), health[targets].to_numpy(float)


def simulations() -> Iterator[Table]:
    rng = np.random.default_rng(0)
    X, mixing = rng.normal(size=(3000, 3)), np.eye(6) + 0.8 * np.tri(6, k=-1)
    signal, shocks = X @ rng.normal(size=(3, 6)), rng.normal(size=(3000, 6))
    yield "contaminated (simulated)", X, signal + shocks @ mixing + 100 * (rng.random((3000, 1)) < 0.05) * np.eye(6)[0]
    yield "skewed (simulated)", X, signal + np.exp(1.5 * shocks) @ mixing


def radius(scores: np.ndarray, level: float = LEVEL) -> np.ndarray:
    """With too few rows for the rank, this takes the largest score, which flatters the Bonferroni box."""
    return np.sort(scores, axis=0)[min(len(scores), int(np.ceil((len(scores) + 1) * level - 1e-9))) - 1]


def ellipsoids(errors: np.ndarray, scatters: np.ndarray, n_ranked: int) -> tuple[float, float]:
    """Return the size and coverage on the rows after the first `n_ranked`, which set the radius."""
    d = errors.shape[1]
    scatters = np.broadcast_to(scatters + 1e-9 * np.eye(d), (len(errors), d, d))
    scores = np.sqrt(np.einsum("ni,ni->n", errors, np.linalg.solve(scatters, errors[..., None])[..., 0]))
    reach, sizes = radius(scores[:n_ranked]), np.exp(np.linalg.slogdet(scatters[n_ranked:])[1] / (2 * d))
    return reach * sizes.mean() * ce.Ellipsoid(np.zeros(d), np.eye(d)).size, (scores[n_ranked:] <= reach).mean()


def one_shuffle(X: np.ndarray, y: np.ndarray, seed: int) -> pd.DataFrame:
    rows = np.random.default_rng(seed).permutation(len(y))[:MAX_ROWS]
    X, y, n = X[rows], y[rows] / y.std(axis=0), 2 * len(rows) // 5
    y_pred = (
        RandomForestRegressor(60, min_samples_leaf=3, max_features=0.33, random_state=seed, n_jobs=-1)
        .fit(X[:n], y[:n])
        .predict(X[n:])
    )
    X, y, found = X[n:], y[n:], {}
    for name, options in OURS.items():
        calibrator = ce.EllipsoidCalibrator(LEVEL, random_state=seed, **options).conformalize(y[:n], y_pred[:n], X[:n])
        regions = calibrator.predict_region(y_pred[n:], X[n:])
        found[name] = regions.size.mean(), regions.contains(y[n:]).mean()

    errors, n_ranked = y - y_pred, len(calibrator.conformity_scores_)
    half_widths = radius(np.abs(errors[:n]), 1 - (1 - LEVEL) / y.shape[1])
    found["box"] = np.exp(np.log(2 * half_widths).mean()), (np.abs(errors[n:]) <= half_widths).all(axis=1).mean()
    fit, rest = np.split(errors, [n - n_ranked])
    with warnings.catch_warnings(action="ignore"):
        robust = MinCovDet(support_fraction=0.9, random_state=seed).fit(fit)
    found["MinCovDet"] = ellipsoids(rest - robust.location_, robust.covariance_, n_ranked)
    features = np.nan_to_num((X - np.nanmean(X, axis=0)) / (np.nanstd(X, axis=0) + 1e-12))
    search = NearestNeighbors(n_neighbors=min(len(fit), max(len(fit) // 20, 3 * y.shape[1], 20))).fit(
        features[: len(fit)]
    )
    local = np.array([np.cov(fit[near].T) for near in search.kneighbors(features[len(fit) :], return_distance=False)])
    found["neighbours"] = ellipsoids(rest - fit.mean(axis=0), 0.9 * local + 0.1 * np.cov(fit.T), n_ranked)
    return pd.DataFrame(found, index=["size", "coverage"])


def measure(named: Iterator[Table]) -> tuple[pd.DataFrame, pd.DataFrame]:
    means = {}
    for name, X, y in named:
        shuffles = 3 if len(y) >= 2000 else 20
        means[f"{name} ({len(y):,} x {y.shape[1]})"] = (
            sum(one_shuffle(X, y, seed) for seed in range(shuffles)) / shuffles
        )
    sizes, coverages = (
        pd.DataFrame({name: mean.loc[row] for name, mean in means.items()}).T for row in ("size", "coverage")
    )
    return sizes[COLUMNS].div(sizes["covariance"], axis=0).assign(**{"its coverage": coverages["default"]}), coverages


def main() -> None:
    sizes, coverages = measure(tables(sys.argv[1] if len(sys.argv) > 1 else None))
    sizes.loc["geometric mean"] = np.exp(np.log(sizes).mean())
    sizes.loc["mean coverage"] = coverages.mean()
    print(pd.concat([sizes, measure(simulations())[0]]).to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    main()
