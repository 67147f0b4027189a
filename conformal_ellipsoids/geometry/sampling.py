"""Random points of one ellipsoid, within its limits."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from .batch import EllipsoidBatch
from .triangular import TINY, inverse, row_norms

REDRAWS = 50  # if a tenth of the ellipsoid is within the limits, this leaves 1 point in 200 outside them
INSETS = (0.1, 0.01, 0.0)  # the shares of the width to keep clear of the limits, tried in turn
LEAST_ROOM = 1e-12  # SciPy needs each upper bound strictly above its lower one


def sample(one: EllipsoidBatch, n_samples: int, boundary: bool, rng: np.random.Generator) -> Array:
    """Return points (n_samples, d) of a batch with one row: uniform inside, or uniform in u on the boundary.

    Points beyond the limits are drawn again. Many limits at once leave too small a share for that, so those that
    remain are moved inside.
    """
    if one.empty[0]:
        raise ValueError("An empty region has no points to sample. Check is_empty first.")
    factor = one.factors()[0]

    def draw(count: int) -> Array:
        return one.center[0] + _in_unit_ball(count, ~one.flat[0], boundary, rng) @ factor.T

    points = draw(n_samples)
    if one.limits is None:
        return points
    lower, upper = one.limits
    for attempt in range(REDRAWS + 1):
        outside = ((points < lower) | (points > upper)).any(axis=1)
        if not outside.any():
            return points
        if attempt < REDRAWS:
            points[outside] = draw(int(outside.sum()))
    anchor = _deepest_allowed_point(one, factor, lower, upper)
    points[outside] = _moved_inside(points[outside], anchor, lower, upper)
    return points


def _in_unit_ball(count: int, is_free: Array, boundary: bool, rng: np.random.Generator) -> Array:
    """Return uniform points (count, d) of the unit ball or sphere in the free coordinates. The others are 0."""
    directions = rng.standard_normal((count, len(is_free))) * is_free
    lengths = np.ones(count)
    if not boundary:
        lengths = rng.random(count) ** (1 / max(1, is_free.sum()))
    return directions * (lengths / np.maximum(row_norms(directions), TINY))[:, None]


def _moved_inside(points: Array, anchor: Array, lower: Array, upper: Array) -> Array:
    """Return the points, each moved straight toward `anchor` until it is within the limits."""
    rays = points - anchor
    room = np.where(rays > 0, upper, lower) - anchor
    shares = np.divide(room, rays, out=np.full(rays.shape, np.inf), where=rays != 0)
    return np.clip(anchor + rays * shares.min(axis=1, keepdims=True).clip(0, 1), lower, upper)


def _deepest_allowed_point(one: EllipsoidBatch, factor: Array, lower: Array, upper: Array) -> Array:
    """Return the point within the limits that is nearest to the centre, by bounded least squares."""
    from scipy.optimize import lsq_linear

    center = one.center[0]
    half_widths = one.half_widths()[0]
    for share in INSETS:
        inset = share * np.minimum(half_widths, upper - lower)
        low = (lower + inset - center) / half_widths
        high = np.maximum((upper - inset - center) / half_widths, low + LEAST_ROOM)
        steps = lsq_linear(inverse(factor) * half_widths, np.zeros(len(center)), (low, high)).x
        anchor = np.clip(center + half_widths * steps, lower, upper)
        if one.contains(anchor[None])[0]:
            return anchor
    raise ValueError("The limits exclude the whole region, so it has no points to sample. Widen the limits.")
