"""Random points of one ellipsoid, within its limits."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from .batch import EllipsoidBatch
from .triangular import inverse, row_norms

REDRAWS = 50


def sample(one: EllipsoidBatch, n_samples: int, boundary: bool, rng: np.random.Generator) -> Array:
    """Return points (n_samples, d) of a stack with one row: uniform inside, or uniform in u on the boundary."""
    if one.empty[0]:
        raise ValueError("An empty region has no points to sample. Check is_empty first.")
    center, factor, free = one.center[0], one.factors()[0], ~one.flat[0]

    def draw(count: int) -> Array:
        directions = rng.standard_normal((count, len(center))) * free
        lengths = np.ones(count) if boundary else rng.random(count) ** (1 / max(1, free.sum()))
        return center + (directions * (lengths / np.maximum(row_norms(directions), 1e-300))[:, None]) @ factor.T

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
    # Many limits at once leave too small a share for redrawing, so the rest are pulled in along a line.
    anchor = _deepest_allowed_point(one, factor, lower, upper)
    rays = points[outside] - anchor
    room = np.divide(np.where(rays > 0, upper, lower) - anchor, rays, out=np.full(rays.shape, np.inf), where=rays != 0)
    points[outside] = np.clip(anchor + rays * room.min(axis=1, keepdims=True).clip(0, 1), lower, upper)
    return points


def _deepest_allowed_point(one: EllipsoidBatch, factor: Array, lower: Array, upper: Array) -> Array:
    """Return a point of the ellipsoid within the limits, clear of them if it can be."""
    from scipy.optimize import lsq_linear

    center, reach = one.center[0], one.half_widths()[0]
    for margin in (0.1, 0.01, 0.0):
        inset = margin * np.minimum(reach, upper - lower)
        low, high = (lower + inset - center) / reach, (upper - inset - center) / reach
        steps = lsq_linear(inverse(factor) * reach, np.zeros(len(center)), (low, np.maximum(high, low + 1e-12))).x
        anchor = np.clip(center + reach * steps, lower, upper)
        if one.contains(anchor[None])[0]:
            return anchor
    raise ValueError("The limits exclude the whole region, so it has no points to sample. Widen the limits.")
