"""The shape of the regions: one ellipsoid for standardised residuals, chosen by its size on unseen rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from ..arguments import Array, share_of
from ..geometry.triangular import inverse
from ..inputs.aliases import Shape
from ..solver.confidence import smallest_holding
from ..solver.quadric import Quadric
from ..solver.refine import quantile_weights
from ..threads import in_threads
from . import scatter
from .scatter import SHRINKAGE, Scatter

SHAPES = get_args(Shape)
MAX_SELECTION_ROWS = 4000  # with more, the candidates differ too little to be worth the time
RESAMPLES = 40  # give each candidate's weight to within about 0.08
THREADS_FROM = 32  # dimensions; below that a fold is too quick to be worth a thread


class Recipe(NamedTuple):
    """A candidate: an estimate, shrunk toward a simpler structure."""

    estimate: str
    toward: str
    shrinkage: float


def fit_shape(
    points: Array, level: float, method: str, rng: np.random.Generator, horizon: int = 1
) -> tuple[Quadric, pd.DataFrame]:
    """Return an ellipsoid that holds about `level` of the points, and a table of the candidates.

    `horizon` says that the columns are that many steps of the same series.
    """
    n, d = points.shape
    count = share_of(n, level)
    if method == "auto" and d > 0:
        blend, table = _cross_validated(points, level, rng, horizon)
        return blend.holding(points, count), table
    table = pd.DataFrame(
        {"toward": "", "shrinkage": 0.0, "size": 1.0, "weight": 1.0}, pd.Index([method], name="estimate")
    )
    if d == 0:
        return Quadric(np.empty(0), np.empty((0, 0))), table
    if method == "dual_removal":
        return smallest_holding(points, count, False, rng)[0], table
    # With no more rows than dimensions the sample covariance is singular, so only then is it shrunk.
    shrinkage = scatter.JITTER if n > d + 1 else 0.5
    return scatter.covariance(points).quadric(shrinkage).holding(points, count), table


def judging_sharpness(n: int) -> float:
    """How narrowly to read the quantile when n rows compare sizes: few rows cannot place it, so it is blurred."""
    return min(60.0, max(12.0, n / 12))


def resampled_log_sizes(log_sizes: Array, level: float, rng: np.random.Generator) -> Array:
    """Return each candidate's smoothed `level` quantile of `log_sizes` (candidates, n): (1 + RESAMPLES, candidates).

    The first line is for the rows as they are, and the others for bootstrap draws.
    """
    n = log_sizes.shape[1]
    first, weights = quantile_weights(n, level, judging_sharpness(n))
    draws = rng.integers(n, size=(RESAMPLES, n))
    compact = log_sizes.astype(np.float32)
    near_quantile = slice(first, first + len(weights))
    return np.array([np.sort(compact[:, rows])[:, near_quantile] @ weights for rows in [np.arange(n), *draws]])


def _cross_validated(
    points: Array, level: float, rng: np.random.Generator, horizon: int
) -> tuple[Quadric, pd.DataFrame]:
    """Blend the candidates by how often each has the smallest held-out size when the rows are resampled."""
    d = points.shape[1]
    judged = points[-max(MAX_SELECTION_ROWS, 10 * d) :]
    n = len(judged)
    folds = np.array_split(np.arange(n), 5 if d <= scatter.MAX_REMOVAL_DIMENSION else 3)
    trains = [np.r_[: fold[0], fold[-1] + 1 : n] for fold in folds]
    with_removal = scatter.supports_removal(min(map(len, trains)), d)

    def judge(task: tuple[Array, Array, np.random.Generator]) -> dict[Recipe, Array]:
        train, test, stream = task
        estimates = _estimates(judged[train], level, with_removal, stream)
        return dict(_held_out_log_sizes(estimates, judged[test], horizon))

    n_jobs = -1 if d >= THREADS_FROM else 1
    results = in_threads(judge, list(zip(trains, folds, rng.spawn(len(folds)), strict=True)), n_jobs)
    recipes = list(results[0])
    log_sizes = np.array([np.concatenate([result[recipe] for result in results]) for recipe in recipes])
    quantiles = resampled_log_sizes(log_sizes, level, rng)
    weights = np.bincount(quantiles[1:].argmin(axis=1), minlength=len(recipes)) / RESAMPLES

    estimates = _estimates(points, level, with_removal, rng)
    winners = {recipes[i]: weights[i] for i in np.flatnonzero(weights)}
    relative_sizes = np.exp(quantiles[0] - quantiles[0, 0])
    return _blend(estimates, winners, horizon), _selection_table(recipes, relative_sizes, weights)


def _selection_table(recipes: list[Recipe], sizes: Array, weights: Array) -> pd.DataFrame:
    """Return a row for each estimate: its best recipe, with the weight of all its recipes."""
    table = pd.DataFrame(recipes).assign(size=sizes, weight=weights)
    by_estimate = table.groupby("estimate")
    best = table.loc[by_estimate["size"].idxmin()].set_index("estimate")
    return best.assign(weight=by_estimate["weight"].sum()).sort_values("size")


def _estimates(points: Array, level: float, with_removal: bool, rng: np.random.Generator) -> dict[str, Scatter]:
    found = {"covariance": scatter.covariance(points), "student": scatter.student(points)}
    if with_removal:
        found |= scatter.removal_scatters(points, level, rng)
    return {name: _with_shrunk_center(estimate, points) for name, estimate in found.items()}


def _with_shrunk_center(estimate: Scatter, points: Array) -> Scatter:
    """Pull the centre toward the prediction itself, by James and Stein's rule: a bias within noise is no bias."""
    n, d = points.shape
    evidence = n * estimate.quadric(d / (n + d)).squared_distances(np.zeros((1, d)))[0]
    return estimate._replace(center=estimate.center * max(0.0, 1 - d / max(evidence, 1e-300)))


def _structures(matrix: Array, horizon: int) -> dict[str, Array]:
    """Return the simpler matrices that an estimate may be shrunk toward."""
    diagonal = np.diag(matrix.diagonal())
    if horizon == 1:
        return {"independence": diagonal}
    shaped = {"separable": scatter.separable(matrix, horizon), "own dynamics": scatter.own_dynamics(matrix, horizon)}
    return {"independence": diagonal} | {name: m + 1e-4 * np.diag(m.diagonal()) for name, m in shaped.items()}


def _held_out_log_sizes(estimates: dict[str, Scatter], test: Array, horizon: int) -> Iterator[tuple[Recipe, Array]]:
    """Yield, for each candidate, the log size at which it just holds each test row."""
    d = test.shape[1]
    for name, (center, matrix) in estimates.items():
        for toward, structure in _structures(matrix, horizon).items():
            # One basis makes both matrices diagonal, which prices every shrinkage at once.
            whitener = inverse(np.linalg.cholesky(structure))
            eigenvalues, basis = np.linalg.eigh(whitener @ matrix @ whitener.T)
            variances = np.outer(1 - SHRINKAGE, eigenvalues.clip(0)) + SHRINKAGE[:, None]
            squares = (1 / variances) @ (((test - center) @ (whitener.T @ basis)) ** 2).T
            log_dets = np.log(variances).mean(axis=1) / 2 - np.log(whitener.diagonal()).sum() / d
            for shrinkage, row, offset in zip(SHRINKAGE, squares, log_dets, strict=True):
                yield Recipe(name, toward, shrinkage), np.log(row + 1e-12) / 2 + offset


def _blend(estimates: dict[str, Scatter], weights: dict[Recipe, float], horizon: int) -> Quadric:
    """Average the candidates' centres, and their matrices at equal volume."""
    structures = {
        name: _structures(estimates[name].matrix, horizon) for name in {recipe.estimate for recipe in weights}
    }
    centers = []
    matrices = []
    for (name, toward, shrinkage), weight in weights.items():
        center, matrix = estimates[name]
        shrunk = Scatter(center, (1 - shrinkage) * matrix + shrinkage * structures[name][toward])
        centers.append(weight * center)
        matrices.append(weight * shrunk.matrix / np.exp(2 * shrunk.quadric().log_det / len(center)))
    return Scatter(np.sum(centers, axis=0), np.sum(matrices, axis=0)).quadric()
