"""The arithmetic of n ellipsoids at once, on plain arrays. `Ellipsoid` and `Regions` add the labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from ..arguments import Array
from ..threads import blocks
from .span import HAIR, ZERO_HAIR
from .triangular import log_unit_ball, lower_factor, row_norms, whiten_each

# A score that ties with the radius is recomputed along another route, and must still count as inside.
BOUNDARY_SLACK = 1e-9
BLOCK_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class EllipsoidBatch:
    """The ellipsoids center[i] + outer[which_outer[i]] diag(scale[i]) inner[which[i]] u, for |u| <= 1.

    All matrices are lower triangular, and rows share them. `outer` has a unit diagonal and is absent where it
    would be the identity. Beside an `outer`, `inner` may be one block that repeats down the diagonal, once for each
    step of a path. A row whose scale is NaN is empty.
    """

    center: Array  # (n, d)
    scale: Array  # (n, d)
    inner: Array  # (m, d, d), or (m, k, k) for a block
    which: Array  # (n,)
    flat: Array  # (n, d): coordinates that the earlier ones determine, up to a hair's width
    outer: Array | None = None  # (outers, d, d)
    limits: Array | None = None  # (2, d): a box that cuts every ellipsoid
    which_outer: Array | None = None  # (n,); None if one serves all rows

    @classmethod
    def of(
        cls, center: Array, factors: Array, scale: Array | float = 1.0, flat: Array | bool = False
    ) -> EllipsoidBatch:
        """Return the stack with one factor (d, d) for all rows, or with one a row (n, d, d)."""
        which = np.broadcast_to(0, len(center)) if factors.ndim == 2 else np.arange(len(center))
        inner = factors[None] if factors.ndim == 2 else factors
        return cls(center, np.broadcast_to(scale, center.shape), inner, which, np.broadcast_to(flat, center.shape))

    @classmethod
    def concatenate(cls, batches: Sequence[EllipsoidBatch]) -> EllipsoidBatch:
        """Join batches of one form, each with one `outer` or none."""
        if len(batches) == 1:
            return batches[0]
        center, scale, flat, inner = (
            np.concatenate([getattr(batch, part) for batch in batches]) for part in ("center", "scale", "flat", "inner")
        )
        offsets = np.cumsum([0, *(len(batch.inner) for batch in batches[:-1])])
        which = np.concatenate([batch.which + offset for batch, offset in zip(batches, offsets, strict=True)])
        outers = [batch.outer for batch in batches if batch.outer is not None]
        if all(outer is outers[0] for outer in outers):
            return cls(center, scale, inner, which, flat, batches[0].outer)
        which_outer = np.repeat(np.arange(len(batches)), [len(batch) for batch in batches])
        return cls(center, scale, inner, which, flat, np.concatenate(outers), None, which_outer)

    def __len__(self) -> int:
        return len(self.center)

    @property
    def dimension(self) -> int:
        return self.center.shape[1]

    @property
    def empty(self) -> Array:
        return np.isnan(self.scale[:, 0])

    @property
    def _outer_index(self) -> Array:
        return np.zeros(len(self), dtype=int) if self.which_outer is None else self.which_outer

    @property
    def _repeats(self) -> int:
        return self.dimension // self.inner.shape[1]

    def take(self, rows: Array | slice) -> EllipsoidBatch:
        """Return these rows."""
        return replace(
            self,
            center=self.center[rows],
            scale=self.scale[rows],
            which=self.which[rows],
            flat=self.flat[rows],
            which_outer=None if self.which_outer is None else self.which_outer[rows],
        )

    def row(self, position: int) -> EllipsoidBatch:
        return self.take(np.array([position])).compacted()

    def compacted(self) -> EllipsoidBatch:
        """Return the same rows, holding on to no other row's matrices."""
        used, which = np.unique(self.which, return_inverse=True)
        compact = replace(self, inner=self.inner[used], which=which)
        if self.outer is None or self.which_outer is None:
            return compact
        used, which_outer = np.unique(self.which_outer, return_inverse=True)
        return replace(compact, outer=self.outer[used], which_outer=which_outer)

    def stretched(self, radius: Array | float) -> EllipsoidBatch:
        """Return each ellipsoid scaled about its centre."""
        return replace(self, scale=self.scale * np.reshape(radius, (-1, 1)))

    def factors(self) -> Array:
        """Return each row's own factor, (n, d, d)."""
        return self.image(None)

    def image(self, weights: Array | None) -> Array:
        """Return weights F for each row's factor F: (n, p, d) for `weights` (p, d), or F itself for None."""
        inner = self.inner if len(self.inner) == 1 else self.inner[self.which]
        if self.outer is not None:
            outer = self.outer if len(self.outer) == 1 else self.outer[self._outer_index]
            weights = outer if weights is None else weights @ outer
        if weights is None:
            return self.scale[:, :, None] * inner
        scaled = weights * self.scale[:, None, :]
        by_block = scaled.reshape(len(self), scaled.shape[1] * self._repeats, inner.shape[1])
        return (by_block @ inner).reshape(scaled.shape)

    def in_blocks(self, work: Callable[[EllipsoidBatch], Array]) -> Array:
        """Apply `work` to a few rows at a time, so that n matrices never exist together."""
        parts = blocks(len(self), BLOCK_NUMBERS // self.dimension**2) or [slice(0, 0)]
        return np.concatenate([work(self.take(rows)) for rows in parts])

    def whiten(self, points: Array) -> Array:
        """Return the u of each point. A stack of one row takes any number of points."""
        errors = points - self.center
        if self.outer is not None:
            errors = whiten_each(self.outer, self._outer_index, errors)
        return self._solve_inner(self.inner, errors / self.scale)

    def _solve_inner(self, factors: Array, vectors: Array) -> Array:
        which = self.which if len(self) == 1 else np.repeat(self.which, self._repeats)
        return whiten_each(factors, which, vectors.reshape(-1, factors.shape[1])).reshape(vectors.shape)

    def distance(self, points: Array) -> Array:
        return np.where(self.empty, np.inf, row_norms(self.whiten(points)))

    def contains(self, points: Array) -> Array:
        inside = self.distance(points) <= 1 + BOUNDARY_SLACK
        if self.limits is not None:
            inside &= ((points >= self.limits[0]) & (points <= self.limits[1])).all(axis=1)
        return inside

    def contributions(self, points: Array) -> Array:
        """Return e_j (inv(F F') e)_j for each row's error e; they sum to its squared distance."""

        def transposed(factors: Array) -> Array:
            # Reversing the coordinates makes a transposed factor lower triangular again.
            return factors.swapaxes(1, 2)[:, ::-1, ::-1]

        pull = self._solve_inner(transposed(self.inner), self.whiten(points)[:, ::-1]) / self.scale[:, ::-1]
        if self.outer is not None:
            pull = whiten_each(transposed(self.outer), self._outer_index, pull)
        return (points - self.center) * pull[:, ::-1]

    def _log_diagonal(self) -> Array:
        return np.log(self.scale) + np.tile(
            np.log(np.diagonal(self.inner, axis1=1, axis2=2))[self.which], self._repeats
        )

    def log_volume(self) -> Array:
        return np.where(self.empty, -np.inf, self._log_diagonal().sum(axis=1) + log_unit_ball(self.dimension))

    def rank(self) -> Array:
        return self.dimension - self.flat.sum(axis=1)

    def size(self) -> Array:
        """Return volume^(1 / rank) over the coordinates that are not flat; 0 for a point or an empty row."""
        rank = self.rank()
        log_volume = np.where(self.flat, 0, self._log_diagonal()).sum(axis=1)
        log_volume += rank / 2 * np.log(np.pi) - gammaln(rank / 2 + 1)
        return np.where(self.empty | (rank == 0), 0.0, np.exp(log_volume / np.maximum(rank, 1)))

    def half_widths(self) -> Array:
        """Return how far each ellipsoid reaches from its centre along each coordinate."""
        if self.outer is None:
            return self.scale * row_norms(self.inner)[self.which]
        return self.in_blocks(lambda part: row_norms(part.factors()))

    def bounds(self) -> tuple[Array, Array]:
        reach = self.half_widths()
        lower, upper = self.center - reach, self.center + reach
        if self.limits is None:
            return lower, upper
        return np.clip(lower, *self.limits), np.clip(upper, *self.limits)

    def interval(self, weights: Array) -> tuple[Array, Array]:
        middle, reach = self.center @ weights, self.in_blocks(lambda part: row_norms(part.image(weights[None]))[:, 0])
        low, high = middle - reach, middle + reach
        if self.limits is None:
            return low, high
        ends = np.stack(self.bounds()) * weights
        floor, ceiling = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        return np.clip(low, floor, ceiling), np.clip(high, floor, ceiling)

    def clip(self, lower: Array, upper: Array) -> EllipsoidBatch:
        if self.limits is not None:
            lower, upper = np.maximum(lower, self.limits[0]), np.minimum(upper, self.limits[1])
        if (lower > upper).any():
            raise ValueError("A lower limit is above its upper limit, which leaves nothing. Swap or widen them.")
        return replace(self, limits=np.stack([lower, upper]))

    def project(self, keep: Array) -> EllipsoidBatch:
        """Return the shadows on the coordinates `keep`, in that order."""
        if self.outer is None:
            used, which = np.unique(self.which, return_inverse=True)
            inner, scale = lower_factor(self.inner[used[:, None], keep]), self.scale[:, keep]
        else:
            selection, live = np.eye(self.dimension)[keep], replace(self, scale=np.nan_to_num(self.scale, nan=1.0))
            inner, which = live.in_blocks(lambda part: lower_factor(part.image(selection))), np.arange(len(self))
            scale = np.broadcast_to(np.where(self.empty, np.nan, 1.0)[:, None], (len(self), len(keep)))
        limits = None if self.limits is None else self.limits[:, keep]
        return EllipsoidBatch(self.center[:, keep], scale, inner, which, self._flat_among(keep), None, limits)

    def transform(self, weights: Array) -> EllipsoidBatch:
        """Return the images under `weights` (p, d). A sum that earlier ones determine is flat."""

        def factors(part: EllipsoidBatch) -> Array:
            roots = part.image(weights)
            hairs = np.maximum(HAIR * row_norms(roots), ZERO_HAIR * ~weights.any(axis=1))
            return lower_factor(np.concatenate([roots, hairs[:, :, None] * np.eye(len(weights))], axis=2))

        inner = self.in_blocks(factors)
        flat = np.diagonal(inner, axis1=1, axis2=2) < 30 * HAIR * row_norms(inner)
        return EllipsoidBatch.of(self.center @ weights.T, inner, flat=flat | ~weights.any(axis=1))

    def _flat_among(self, keep: Array) -> Array:
        """A coordinate of a shadow is flat if its width is made of hairs: halve them, and it halves."""
        flat = np.zeros((len(self), len(keep)), dtype=bool)
        if not self.flat.any():
            return flat
        _, firsts, pattern = np.unique(self.flat, axis=0, return_index=True, return_inverse=True)
        for number, row in enumerate(firsts):
            root = replace(self.row(row), scale=np.nan_to_num(self.scale[[row]], nan=1)).factors()[0]
            whole, halved = (lower_factor(root[keep] * s).diagonal() for s in (1, np.where(self.flat[row], 0.5, 1)))
            flat[pattern.ravel() == number] = halved < 0.75 * whole
        return flat

    def cut(self, seen: Array, values: Array) -> EllipsoidBatch:
        """Return the cuts where the coordinates `seen` equal `values`, over the other coordinates."""
        s, rest = len(seen), np.setdiff1d(np.arange(self.dimension), seen)
        # With the seen coordinates first, they fix the first part of u, and the rest of u keeps a smaller ball.
        whole = self.project(np.concatenate([seen, rest]))
        fixed = whiten_each(whole.inner[:, :s, :s], whole.which, (values - whole.center[:, :s]) / whole.scale[:, :s])
        shift = sum(whole.inner[whole.which, s:, j] * fixed[:, [j]] for j in range(s))
        left = 1 - row_norms(fixed) ** 2
        possible = left >= -2 * BOUNDARY_SLACK
        if whole.limits is not None:
            possible &= ((values >= whole.limits[0, :s]) & (values <= whole.limits[1, :s])).all(axis=-1)
        radius = np.where(possible, np.sqrt(np.maximum(left, BOUNDARY_SLACK**2)), np.nan)
        return EllipsoidBatch(
            center=np.where(possible[:, None], whole.center[:, s:] + whole.scale[:, s:] * shift, np.nan),
            scale=whole.scale[:, s:] * radius[:, None],
            inner=np.ascontiguousarray(whole.inner[:, s:, s:]),
            which=whole.which,
            flat=whole.flat[:, s:],
            limits=None if whole.limits is None else whole.limits[:, s:],
        )
