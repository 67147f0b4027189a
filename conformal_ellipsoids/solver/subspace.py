"""Robust subspace recovery: the long axes of a small centred ellipsoid (the paper's Figure 2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import Array, Seed, check_share, generator, share_of
from ..geometry.triangular import row_norms
from ..inputs.aliases import Table
from ..inputs.points import read_points
from ..threads import serial_blas
from .confidence import smallest_holding

# The paper's noise, tolerance^(4 / γ), is soon below float64's precision. It only has to keep the ellipsoid from
# collapsing, so it is held at a floor.
GAMMA = 0.5
NOISE_FLOOR = 1e-7


@dataclass(frozen=True, eq=False)
class SubspaceFit:
    """The result of `recover_subspace`.

    Attributes:
        basis: Orthonormal columns, (d, k).
        inliers: Which points are within the tolerance of the subspace, (n,) booleans.
    """

    basis: Array
    inliers: Array


def recover_subspace(
    points: Table, *, outlier_fraction: float = 0.05, tolerance: float = 0.01, random_state: Seed = None
) -> SubspaceFit:
    """Find a subspace through the origin, of low dimension, that is close to all points but the outliers.

    The points are scaled to length 1 and slightly perturbed, a small centred ellipsoid is fitted to them, and its
    long axes are kept. Nothing is assumed about the outliers. If no subspace is found, the basis spans everything.

    Args:
        points: Shape (n, d).
        outlier_fraction: The largest share of the points that may lie off the subspace. It may be 0.
        tolerance: A point is close if its distance from the subspace is at most this share of its length.
        random_state: A seed or a generator.

    Examples:
        >>> line = [[t, 2 * t, 0] for t in range(1, 20)]
        >>> recover_subspace([*line, [0, 0, 500]], random_state=0).basis.shape
        (3, 1)
    """
    if outlier_fraction != 0:
        outlier_fraction = check_share(outlier_fraction, "outlier_fraction")
    tolerance = check_share(tolerance, "tolerance")
    rng = generator(random_state)
    values, _ = read_points(points)
    n, d = values.shape
    count = share_of(n, round(1 - outlier_fraction, 12))
    lengths = row_norms(values)[:, None]
    unit = values / np.where(lengths > 0, lengths, 1)
    noise = max(tolerance ** (4 / GAMMA), min(NOISE_FLOOR, tolerance / 100))
    perturbed = unit + rng.standard_normal((n, d)) * min(noise, tolerance / 100) / np.sqrt(d)
    perturbed /= np.where(lengths > 0, row_norms(perturbed)[:, None], 1)
    with serial_blas():
        ellipsoid = smallest_holding(perturbed, count, True, rng)[0]
    held = np.argpartition(ellipsoid.squared_distances(perturbed), count - 1)[:count]
    # The inliers' own principal axes average their noise away, so they often get by with fewer dimensions.
    axes = [np.linalg.svd(unit[held].T @ unit[held])[0], np.linalg.svd(ellipsoid.factor)[0]]
    return min((_fewest_axes(unit, each, count, tolerance) for each in axes), key=lambda fit: fit.basis.shape[1])


def _fewest_axes(unit: Array, axes: Array, count: int, tolerance: float) -> SubspaceFit:
    """Keep the fewest leading axes that come close to `count` points.

    The figure keeps every semi-axis of at least `tolerance`. Those do come close, so this never keeps more.
    """
    squares = np.column_stack([(unit @ axes) ** 2, np.zeros(len(unit))])
    close = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1] <= tolerance**2  # column k: with k axes kept
    k = int(np.argmax(close.sum(axis=0) >= count))
    return SubspaceFit(axes[:, :k], close[:, k])
