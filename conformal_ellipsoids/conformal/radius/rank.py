"""The conformal rank: which of n scores becomes the radius."""

from __future__ import annotations

import functools
import math
from fractions import Fraction

import numpy as np

from ...arguments import Array, counted, share_of

MIN_SHAPE_ROWS = 8  # the fewest that can be cross-validated
MAX_SHAPE_ROWS = 20_000  # more would cost time, and shrink no region
MIN_RADIUS = 1e-9  # ties at the centre would otherwise give a region with no matrix


def conformal_rank(n_scores: int, level: float, assurance: float | None = None) -> int:
    """Return the rank, from 1, of the score that covers a new one with probability `level`.

    With `assurance`, coverage given these scores is at least `level` with that probability (Vovk, 2012). A rank
    above `n_scores` means that there are too few.

    >>> conformal_rank(15, 0.9), conformal_rank(99, 0.9), conformal_rank(99, 0.9, assurance=0.95)
    (15, 90, 95)
    """
    rank = share_of(n_scores + 1, level)
    if assurance is None:
        return rank
    from scipy.stats import binom

    # The score of rank k covers `level` unless k or more of the scores fall below the true quantile.
    return max(rank, int(binom.ppf(assurance, n_scores, level)) + 1)


@functools.lru_cache
def scores_needed(level: float, assurance: float | None = None) -> int:
    """Return the fewest scores among which the conformal rank exists."""
    exact = Fraction(str(level))
    needed = math.ceil(exact / (1 - exact))
    if assurance is not None:
        needed = max(needed, math.floor(math.log1p(-assurance) / math.log(level)))
        while conformal_rank(needed, level, assurance) > needed:
            needed += 1
    return needed


def ranked_score(scores: Array, level: float, assurance: float | None = None, owner: str = "") -> Array:
    """Return the score of the conformal rank, along the first axis. It is never clamped or interpolated."""
    rank = conformal_rank(len(scores), level, assurance)
    if rank > len(scores):
        raise ValueError(
            f"{counted(len(scores), 'score')}{owner} cannot give {promise(level, assurance)}: it needs "
            f"{scores_needed(level, assurance)}. Calibrate at that level with more rows, or lower confidence_level."
        )
    return np.partition(scores, rank - 1, axis=0)[rank - 1]


def conformal_radius(scores: Array, level: float, assurance: float | None = None, owner: str = "") -> float:
    return max(float(ranked_score(scores, level, assurance, owner)), MIN_RADIUS)


def radius_rows(n: int, d: int, level: float, assurance: float | None = None) -> int:
    """Return how many of n rows to keep for the radius. Nothing but n, d and the promise may decide this.

    The rest fit the shape, whose error falls like d / rows and so deserves most of them, while the radius keeps
    enough for about four expected misses, and a quarter of a large set so that coverage varies little between draws.
    """
    needed = scores_needed(level, assurance)
    if n < needed + MIN_SHAPE_ROWS:
        raise ValueError(
            f"{counted(n, 'calibration row')} {'is' if n == 1 else 'are'} too few for {promise(level, assurance)}: it "
            f"needs {needed} for the radius and {MIN_SHAPE_ROWS} for the shape, {needed + MIN_SHAPE_ROWS} in all. "
            "Add rows, or lower confidence_level."
        )
    if assurance is not None or d == 1:
        share = 0.5
    elif d < n / 20:
        share = 0.25
    else:
        share = 0.2
    wanted = max(round(share * n), rows_for_four_misses(n, scores_needed(level)), n - most_shape_rows(d))
    # Where (m + 1) × level is whole, the rank is not rounded up and no volume is spent on excess coverage.
    period = Fraction(str(level)).denominator
    aligned = round((wanted + 1) / period) * period - 1
    if abs(aligned - wanted) <= wanted / 4:
        wanted = aligned
    return min(max(wanted, needed), n - MIN_SHAPE_ROWS)


def rows_for_four_misses(n: int, needed: int) -> int:
    """Return the rows, at most half of n, among which four misses are expected. One is expected among `needed` + 1."""
    return min(4 * needed + 3, n // 2)


def most_shape_rows(d: int) -> int:
    return max(MAX_SHAPE_ROWS, 20 * d)


def promise(level: float, assurance: float | None) -> str:
    """Return the options behind a radius, for a message."""
    if assurance is None:
        return f"confidence_level={level:g}"
    return f"confidence_level={level:g} with assurance={assurance:g}"
