"""Margins turn a value into a signed score, and back. They carry each value's spread, skew and support."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..arguments import Array
from ..geometry.claims import Quantities
from ..inputs.quantiles import KNOTS
from .support import Support

KNOT_MASSES = np.diff(ndtr(np.r_[-np.inf, (KNOTS[1:] + KNOTS[:-1]) / 2, np.inf]))  # of the scores nearest each knot
LEAST_SLOPE = 1e-3  # of a curve, so that quantiles which tie still give each value one score
WIDTH_SHRINKAGE = 0.2  # narrows a panel's joint bands by 3%; anything from 0.1 to 0.25 does about as well


@dataclass(frozen=True, eq=False)
class Margins:
    """value = center + spread × curve(score), for each row and target. Scores are meant to be standard normal.

    A curve runs straight between its values at `KNOTS`, and beyond them. Without `curves` it is the score itself.
    """

    center: Array  # (n, d)
    spreads: Array  # (n, d)
    support: Support
    curves: Array | None = None  # (n, d, knots)

    @classmethod
    def symmetric(cls, center: Array, spreads: Array) -> Margins:
        """Return margins with no skew and no rule of support. `spreads` broadcast to `center`."""
        return cls(center, np.broadcast_to(spreads, center.shape), Support.unrestricted(center.shape))

    @classmethod
    def concatenate(cls, parts: Sequence[Margins]) -> Margins:
        if len(parts) == 1:
            return parts[0]
        curves = None
        if any(part.curves is not None for part in parts):
            curves = np.concatenate([part.knot_values for part in parts])
        return cls(
            np.concatenate([part.center for part in parts]),
            np.concatenate([part.spreads for part in parts]),
            Support.concatenate([part.support for part in parts]),
            curves,
        )

    def __len__(self) -> int:
        return len(self.center)

    def __getitem__(self, key: Any) -> Margins:
        """Return some rows, or with the key [:, columns] some targets."""
        curves = None if self.curves is None else self.curves[key]
        return Margins(self.center[key], self.spreads[key], self.support[key], curves)

    @property
    def knot_values(self) -> Array:
        """The curves (n, d, knots), spelled out if they are straight."""
        if self.curves is None:
            return np.broadcast_to(KNOTS.astype(np.float32), (*self.center.shape, len(KNOTS)))
        return self.curves

    def with_curves(self, curves: Array) -> Margins:
        """Return the margins with these curves, which may be flat in places but must not fall."""
        curves = np.broadcast_to(curves, (*self.center.shape, len(KNOTS))).astype(np.float32, order="C")
        middle = len(KNOTS) // 2
        least_rises = (LEAST_SLOPE * np.diff(KNOTS)).astype(np.float32)
        for knot in range(middle, len(KNOTS) - 1):
            np.maximum(curves[..., knot + 1], curves[..., knot] + least_rises[knot], out=curves[..., knot + 1])
        for knot in reversed(range(middle)):
            np.minimum(curves[..., knot], curves[..., knot + 1] - least_rises[knot], out=curves[..., knot])
        return replace(self, curves=curves)

    def shrunk(self) -> Margins:
        """Return the margins for a joint band: each curve's width is drawn toward that of a straight one.

        A maximum over many values finds every width that was estimated too small, and gains little from the others.
        """
        if self.curves is None:
            return self
        # The longer side counts, since a floor may cut the other short.
        widths = np.maximum(self.curves[..., -2], -self.curves[..., 1]) / KNOTS[-2]
        return replace(self, spreads=self.spreads * widths.clip(min=0.05) ** -WIDTH_SHRINKAGE)

    def bent(self, scores: Array) -> Array:
        """Return curve(scores), for scores that broadcast to (n, d, m)."""
        if self.curves is None:
            return scores
        segments = (KNOTS.searchsorted(scores) - 1).clip(0, len(KNOTS) - 2)
        shares = (scores - KNOTS[segments]) / np.diff(KNOTS)[segments]
        segments = segments.reshape((1,) * (3 - segments.ndim) + segments.shape)
        left = np.take_along_axis(self.curves, segments, axis=2).astype(float)
        right = np.take_along_axis(self.curves, segments + 1, axis=2)
        return left + shares * np.maximum(right - left, 1e-30)

    def values(self, scores: Array) -> Array:
        """Return the values (n, d, m) at scores that broadcast to that shape. The support is not applied."""
        return self.center[..., None] + self.spreads[..., None] * self.bent(scores)

    def scores(self, values: Array) -> Array:
        """Return the scores of values (n, d)."""
        errors = (values - self.center) / self.spreads
        if self.curves is None:
            return errors
        segments = (self.curves[..., 1:-1] < errors[..., None]).sum(axis=2)
        left = np.take_along_axis(self.curves, segments[..., None], axis=2)[..., 0].astype(float)
        right = np.take_along_axis(self.curves, segments[..., None] + 1, axis=2)[..., 0]
        return KNOTS[segments] + (errors - left) / np.maximum(right - left, 1e-30) * np.diff(KNOTS)[segments]

    def of_sums(self, weights: Array, diversification: Array) -> Margins:
        """Return the margins of weighted sums, (quantities, d), of the targets.

        Quantiles add up only if the parts move as one, but means always do. So the added quantiles are drawn toward
        the added means, by each sum's `diversification`: its deviation over the sum of its parts' deviations.
        """
        center = Quantities(weights).of(self.center)
        spreads = np.maximum(diversification * (self.spreads @ np.abs(weights).T), 1e-300)
        margins = Margins(center, spreads, self.support.of_sums(weights))
        if self.curves is None:
            return margins
        offsets = self.spreads[..., None] * self.curves
        added = weights.clip(min=0) @ offsets
        if (weights < 0).any():
            added += weights.clip(max=0) @ offsets[..., ::-1]
        means = (added @ KNOT_MASSES)[..., None]
        return margins.with_curves((means + diversification[:, None] * (added - means)) / spreads[..., None])
