"""The arithmetic of n ellipsoids at once, on plain arrays. `Ellipsoid` and `Regions` add the labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from ..arguments import Array
from ..threads import blocks
from .span import HAIR, ZERO_HAIR
from .triangular import log_unit_ball, lower_factor, row_norms, whiten_each

# A score that ties with the radius is recomputed along another route, and must still count as inside.
BOUNDARY_SLACK = 1e-9
BLOCK_NUMBERS = 2**21
SPARSE_FROM = 400  # in a long path of many series, `outer` links only the steps of each series


@dataclass(frozen=True, eq=False)
class EllipsoidBatch:
    """The ellipsoids center[i] + outer[k] diag(scale[i]) inner[k] u, for |u| <= 1 and k = which[i].

    All matrices are lower triangular, and rows share them. `outer` has a unit diagonal and is absent where it
    would be the identity; one `outer` may serve every `inner`. A row whose scale is NaN is empty.
    """

    center: Array  # (n, d)
    scale: Array  # (n, d)
    inner: Array  # (m, d, d)
    which: Array  # (n,)
    flat: Array  # (n, d): coordinates that the earlier ones determine, up to a hair's width
    outer: Array | None = None  # (m, d, d) or (1, d, d)
    limits: Array | None = None  # (2, d): a box that cuts every ellipsoid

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
        """Join stacks of one dimension. Neighbours that hold the very same matrices go on sharing them."""
        tables: list[EllipsoidBatch] = []
        which, offset = [], 0
        for ellipsoids in batches:
            if not tables or ellipsoids.inner is not tables[-1].inner or ellipsoids.outer is not tables[-1].outer:
                offset += len(tables[-1].inner) if tables else 0
                tables.append(ellipsoids)
            which.append(ellipsoids.which + offset)
        outer = tables[0].outer
        if any(table.outer is not outer for table in tables) or (outer is not None and len(outer) > 1):
            identity = np.eye(batches[0].dimension)
            outers = [np.broadcast_to(identity if t.outer is None else t.outer, t.inner.shape) for t in tables]
            outer = np.concatenate(outers)
        center, scale, flat = (
            np.concatenate([getattr(s, part) for s in batches]) for part in ("center", "scale", "flat")
        )
        return cls(center, scale, np.concatenate([t.inner for t in tables]), np.concatenate(which), flat, outer)

    def __len__(self) -> int:
        return len(self.center)

    @property
    def dimension(self) -> int:
        return self.center.shape[1]

    @property
    def empty(self) -> Array:
        return np.isnan(self.scale[:, 0])

    def take(self, rows: Array | slice) -> EllipsoidBatch:
        """Return these rows."""
        return replace(
            self, center=self.center[rows], scale=self.scale[rows], which=self.which[rows], flat=self.flat[rows]
        )

    def row(self, position: int) -> EllipsoidBatch:
        """Return one row, holding on to no other row's matrices."""
        one, k = self.take(np.array([position])), self.which[position]
        outer = self.outer if self.outer is None or len(self.outer) == 1 else self.outer[[k]]
        return replace(one, inner=self.inner[[k]], outer=outer, which=np.zeros(1, dtype=int))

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
            outer = self.outer if len(self.outer) == 1 else self.outer[self.which]
            weights = outer if weights is None else weights @ outer
        return self.scale[:, :, None] * inner if weights is None else (weights * self.scale[:, None, :]) @ inner

    def in_blocks(self, work: Callable[[EllipsoidBatch], Array]) -> Array:
        """Apply `work` to a few rows at a time, so that n matrices never exist together."""
        parts = blocks(len(self), BLOCK_NUMBERS // self.dimension**2) or [slice(0, 0)]
        return np.concatenate([work(self.take(rows)) for rows in parts])

    def whiten(self, points: Array) -> Array:
        """Return the u of each point. A stack of one row takes any number of points."""
        errors = points - self.center
        if self.outer is not None:
            errors = whiten_each(self.outer, self.which, errors)
        return whiten_each(self.inner, self.which, errors / self.scale)

    def distance(self, points: Array) -> Array:
        return np.where(self.empty, np.inf, row_norms(self.whiten(points)))

    def contains(self, points: Array) -> Array:
        inside = self.distance(points) <= 1 + BOUNDARY_SLACK
        if self.limits is not None:
            inside &= ((points >= self.limits[0]) & (points <= self.limits[1])).all(axis=1)
        return inside

    def contributions(self, points: Array) -> Array:
        """Return e_j (inv(F F') e)_j for each row's error e; they sum to its squared distance."""

        def transposed_solve(factors: Array, vectors: Array) -> Array:
            # Reversing the coordinates makes a transposed factor lower triangular again.
            return whiten_each(factors.swapaxes(1, 2)[:, ::-1, ::-1], self.which, vectors[:, ::-1])[:, ::-1]

        pull = transposed_solve(self.inner, self.whiten(points)) / self.scale
        return (points - self.center) * (pull if self.outer is None else transposed_solve(self.outer, pull))

    def _log_diagonal(self) -> Array:
        return np.log(self.scale) + np.log(np.diagonal(self.inner, axis1=1, axis2=2))[self.which]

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
        if self.dimension < SPARSE_FROM:
            return self.in_blocks(lambda part: row_norms(part.factors()))
        widths = np.empty(self.center.shape)
        for k in np.unique(self.which):
            outer = sparse.csr_array(self.outer[k if len(self.outer) > 1 else 0])
            for i in np.flatnonzero(self.which == k):
                widths[i] = row_norms(outer @ (self.scale[i, :, None] * self.inner[k]))
        return widths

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
