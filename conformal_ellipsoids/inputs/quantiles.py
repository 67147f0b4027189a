"""A model's own quantiles, at whatever levels it gives them, laid on one grid of levels."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..arguments import Array, listing

LEVEL_DIGITS = 12  # levels are rounded to these, so that 1 - 0.9 is the level 0.1
# The median, and the ends of the central intervals that models usually give.
LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
KNOTS = ndtri(LEVELS)  # their normal scores
MIDDLE = len(LEVELS) // 2


def on_grid(by_level: Mapping[float, Array], point: Array | None = None) -> Array:
    """Return the quantiles (..., LEVELS), from values (...) at any levels. A `point` forecast stands in for no median.

    Crossed quantiles are sorted (Chernozhukov, Fernández-Val and Galichon, 2010). The others lie on straight lines in
    normal score, beyond the given levels too. Where fewer than two are known, all are NaN.
    """
    by_level = dict(by_level)
    if point is not None:
        median = by_level.get(0.5, point)
        by_level[0.5] = np.where(np.isfinite(median), median, point)
    levels = np.array(sorted(by_level))
    values = np.stack([by_level[level] for level in levels], axis=-1)
    lines = values.reshape(-1, len(levels))
    grid = np.full((len(lines), len(LEVELS)), np.nan)
    for is_known, rows in _patterns(np.isfinite(lines)):
        if is_known.sum() >= 2:
            grid[rows] = _interpolated(ndtri(levels[is_known]), np.sort(lines[rows][:, is_known], axis=1))
    return grid.reshape(*values.shape[:-1], len(LEVELS))


def deviation(by_level: Mapping[float, Array], grid: Array) -> Array:
    """Return the deviation of a normal law whose central intervals are as wide as the model's, on average."""
    lows = {round(1 - level, LEVEL_DIGITS): values for level, values in by_level.items() if level < 0.5}
    each = [np.abs(high - lows[level]) / (2 * ndtri(level)) for level, high in by_level.items() if level in lows]
    from_grid = grid_deviation(grid)
    if not each:
        return from_grid
    mean = np.mean(each, axis=0)
    return np.where(np.isfinite(mean), mean, from_grid)


def grid_deviation(grid: Array) -> Array:
    """Return the deviation of a normal law with the same 80% interval as these quantiles (..., LEVELS)."""
    return np.asarray((grid[..., MIDDLE + 2] - grid[..., MIDDLE - 2]) / (2 * KNOTS[MIDDLE + 2]))


def at_levels(grid: Array, levels: Sequence[float] | Array) -> Array:
    """Return the quantiles (..., levels) that those on the grid imply."""
    return _interpolated(KNOTS, grid, ndtri(levels))


def is_by_level(answer: Any) -> bool:
    """Return whether `answer` maps levels to values. Whole numbers and text are names of targets instead."""
    if not isinstance(answer, Mapping) or not answer:
        return False
    return all(isinstance(key, Real) and not float(key).is_integer() for key in answer)


def checked_levels(answer: Mapping[Any, Any], name: str) -> dict[float, Any]:
    wrong = [level for level in answer if not 0 < level < 1]
    if wrong:
        raise ValueError(f"The levels of {name} must lie between 0 and 1, got {listing(wrong)}. Write 0.9 for 90%.")
    return {round(float(level), LEVEL_DIGITS): values for level, values in answer.items()}


def check_tells_median(levels: Collection[float], name: str) -> None:
    if not min(levels) <= 0.5 <= max(levels):
        raise ValueError(
            f"{name} has only the levels {listing(levels)}, which do not tell the median. Add the level 0.5."
        )


def median_of(by_level: Mapping[float, Any], name: str) -> Any:
    """Return the median, from the nearest level on each side if it is not given. Frames keep their labels."""
    if 0.5 in by_level:
        return by_level[0.5]
    check_tells_median(by_level, name)
    low = max(level for level in by_level if level < 0.5)
    high = min(level for level in by_level if level > 0.5)
    share = ndtri(low) / (ndtri(low) - ndtri(high))
    return np.multiply(by_level[low], 1 - share) + np.multiply(by_level[high], share)


def point_and_levels(answer: Any, name: str) -> tuple[Any, dict[float, Any]]:
    """Return a point forecast as it is, with no levels; or the median of a mapping from levels, with that mapping."""
    if not is_by_level(answer):
        return answer, {}
    by_level = checked_levels(answer, name)
    return median_of(by_level, name), by_level


def joined(parts: Sequence[Array | None], likes: Sequence[Array], axis: int = 0) -> Array | None:
    """Join parts that may be None, as NaN with the leading shape of the part's like. Return None if all are."""
    given = [(part, like) for part, like in zip(parts, likes, strict=True) if part is not None]
    if not given:
        return None
    trailing = given[0][0].shape[given[0][1].ndim :]
    filled = [
        np.full(like.shape + trailing, np.nan) if part is None else part
        for part, like in zip(parts, likes, strict=True)
    ]
    return np.concatenate(filled, axis)


def _patterns(is_known: Array) -> list[tuple[Array, Array | slice]]:
    """Return each pattern of known values, with the rows that have it."""
    if is_known.all():
        return [(np.ones(is_known.shape[1], dtype=bool), slice(None))]
    packed = pd.DataFrame(np.packbits(is_known, axis=1))
    return [(is_known[rows[0]], rows) for rows in packed.groupby(list(packed)).indices.values()]


def _interpolated(scores: Array, values: Array, wanted: Array = KNOTS) -> Array:
    segments = (scores.searchsorted(wanted + 1e-9) - 1).clip(0, len(scores) - 2)
    shares = (wanted - scores[segments]) / np.diff(scores)[segments]
    left = values[..., segments]
    right = values[..., segments + 1]
    return np.asarray(np.where(shares == 1, right, left + shares * (right - left)))
