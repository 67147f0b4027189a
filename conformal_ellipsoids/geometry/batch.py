"""The arithmetic of n ellipsoids at once, on plain arrays. `Ellipsoid` and `Regions` add the labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from ..arguments import Array
from ..threads import blocks
from .span import FLAT_WIDTH, UNITLESS_WIDTH
from .triangular import log_unit_ball, lower_factor, row_norms, whiten_each

# A score that ties with the radius is recomputed along another route, and must still count as inside.
BOUNDARY_SLACK = 1e-9
BLOCK_NUMBERS = 2**21  # the floats in one block of rows' matrices: 16 MB
FLAT_SUM = 30 * FLAT_WIDTH  # a sum is flat below this relative width: its own tiny width, and those of its terms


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
    flat: Array  # (n, d): coordinates that the earlier ones determine, up to a tiny width
    outer: Array | None = None  # (outers, d, d)
    limits: Array | None = None  # (2, d): a box that cuts every ellipsoid
    which_outer: Array | None = None  # (n,); None if one serves all rows

    @classmethod
    def of(
        cls, center: Array, factors: Array, scale: Array | float = 1.0, flat: Array | bool = False
    ) -> EllipsoidBatch:
        """Return the batch with one factor (d, d) for all rows, or with one a row (n, d, d)."""
        if factors.ndim == 2:
            factors = factors[None]
            which = np.broadcast_to(0, len(center))
        else:
            which = np.arange(len(center))
        return cls(center, np.broadcast_to(scale, center.shape), factors, which, np.broadcast_to(flat, center.shape))

    @classmethod
    def concatenate(cls, batches: Sequence[EllipsoidBatch]) -> EllipsoidBatch:
        """Join batches of one form, each with one `outer` or none."""
        if len(batches) == 1:
            return batches[0]
        center = np.concatenate([batch.center for batch in batches])
        scale = np.concatenate([batch.scale for batch in batches])
        flat = np.concatenate([batch.flat for batch in batches])
        inner = np.concatenate([batch.inner for batch in batches])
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
        if self.which_outer is None:
            return np.zeros(len(self), dtype=int)
        return self.which_outer

    @property
    def _repeats(self) -> int:
        """How many times the block `inner` stands on the diagonal."""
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
        inner = _by_row(self.inner, self.which)
        if self.outer is not None:
            outer = _by_row(self.outer, self._outer_index)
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
        """Return each point as u, which has length 1 on the boundary. A batch of one row takes any number of points."""
        errors = points - self.center
        if self.outer is not None:
            errors = whiten_each(self.outer, self._outer_index, errors)
        return self._solve_inner(self.inner, errors / self.scale)

    def _solve_inner(self, factors: Array, vectors: Array) -> Array:
        which = self.which
        if len(self) != 1:
            which = np.repeat(which, self._repeats)
        by_block = vectors.reshape(-1, factors.shape[1])
        return whiten_each(factors, which, by_block).reshape(vectors.shape)

    def distance(self, points: Array) -> Array:
        """Return Mahalanobis distances: 0 at the centre, 1 on the boundary, and infinite for an empty row."""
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

        gradient = self._solve_inner(transposed(self.inner), self.whiten(points)[:, ::-1]) / self.scale[:, ::-1]
        if self.outer is not None:
            gradient = whiten_each(transposed(self.outer), self._outer_index, gradient)
        return (points - self.center) * gradient[:, ::-1]

    def _log_diagonal(self) -> Array:
        """Return the log of the diagonal of each row's factor, (n, d)."""
        of_block = np.log(np.diagonal(self.inner, axis1=1, axis2=2))[self.which]
        return np.log(self.scale) + np.tile(of_block, self._repeats)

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
        """Return half the width of each ellipsoid's bounding box, (n, d)."""
        if self.outer is None:
            return self.scale * row_norms(self.inner)[self.which]
        return self.in_blocks(lambda part: row_norms(part.factors()))

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper corners (n, d) of each bounding box, within the limits."""
        half_widths = self.half_widths()
        lower = self.center - half_widths
        upper = self.center + half_widths
        if self.limits is None:
            return lower, upper
        return np.clip(lower, *self.limits), np.clip(upper, *self.limits)

    def interval(self, weights: Array) -> tuple[Array, Array]:
        """Return the least and the most of weights @ x in each ellipsoid, within what its `bounds` allow."""
        middle = self.center @ weights
        half_width = self.in_blocks(lambda part: row_norms(part.image(weights[None]))[:, 0])
        low = middle - half_width
        high = middle + half_width
        if self.limits is None:
            return low, high
        ends = np.stack(self.bounds()) * weights
        floor = ends.min(axis=0).sum(axis=1)
        ceiling = ends.max(axis=0).sum(axis=1)
        return np.clip(low, floor, ceiling), np.clip(high, floor, ceiling)

    def clip(self, lower: Array, upper: Array) -> EllipsoidBatch:
        if self.limits is not None:
            lower = np.maximum(lower, self.limits[0])
            upper = np.minimum(upper, self.limits[1])
        if (lower > upper).any():
            raise ValueError("A lower limit is above its upper limit, which leaves nothing. Swap or widen them.")
        return replace(self, limits=np.stack([lower, upper]))

    def project(self, keep: Array) -> EllipsoidBatch:
        """Return the projections (shadows) on the coordinates `keep`, in that order."""
        if self.outer is None:
            used, which = np.unique(self.which, return_inverse=True)
            inner = lower_factor(self.inner[used[:, None], keep])
            scale = self.scale[:, keep]
        else:
            selection = np.eye(self.dimension)[keep]
            inner = self._without_nan().in_blocks(lambda part: lower_factor(part.image(selection)))
            which = np.arange(len(self))
            scale = np.broadcast_to(np.where(self.empty, np.nan, 1.0)[:, None], (len(self), len(keep)))
        return EllipsoidBatch(
            self.center[:, keep], scale, inner, which, self._flat_among(keep), limits=self._limits_of(keep)
        )

    def _without_nan(self) -> EllipsoidBatch:
        """Return the batch with a scale of 1 in each empty row, so that every factor is finite."""
        return replace(self, scale=np.nan_to_num(self.scale, nan=1.0))

    def _limits_of(self, keep: Array | slice) -> Array | None:
        return None if self.limits is None else self.limits[:, keep]

    def transform(self, weights: Array) -> EllipsoidBatch:
        """Return the images under `weights` (p, d). A sum that earlier ones determine is flat."""
        is_zero = ~weights.any(axis=1)

        def factors(part: EllipsoidBatch) -> Array:
            roots = part.image(weights)
            least_widths = np.maximum(FLAT_WIDTH * row_norms(roots), UNITLESS_WIDTH * is_zero)
            padding = least_widths[:, :, None] * np.eye(len(weights))
            return lower_factor(np.concatenate([roots, padding], axis=2))

        inner = self.in_blocks(factors)
        flat = np.diagonal(inner, axis1=1, axis2=2) < FLAT_SUM * row_norms(inner)
        return EllipsoidBatch.of(self.center @ weights.T, inner, flat=flat | is_zero)

    def _flat_among(self, keep: Array) -> Array:
        """Return which coordinates of the projection on `keep` are flat, (n, keep).

        Halve the widths of the flat coordinates here. A flat one there then halves too, and any other hardly moves.
        """
        flat = np.zeros((len(self), len(keep)), dtype=bool)
        if not self.flat.any():
            return flat
        _, firsts, pattern = np.unique(self.flat, axis=0, return_index=True, return_inverse=True)
        for number, row in enumerate(firsts):
            root = self.row(row)._without_nan().factors()[0][keep]
            before = lower_factor(root).diagonal()
            after = lower_factor(root * np.where(self.flat[row], 0.5, 1)).diagonal()
            flat[pattern.ravel() == number] = after < 0.75 * before
        return flat

    def cut(self, seen: Array, values: Array) -> EllipsoidBatch:
        """Return the cross-sections where the coordinates `seen` equal `values`, over the other coordinates."""
        # With the seen coordinates first, they fix the first part of u, and the rest of u keeps a smaller ball.
        whole = self.project(np.concatenate([seen, np.setdiff1d(np.arange(self.dimension), seen)]))
        first = slice(len(seen))
        rest = slice(len(seen), None)
        standardised = (values - whole.center[:, first]) / whole.scale[:, first]
        fixed = whiten_each(whole.inner[:, first, first], whole.which, standardised)
        shift = sum(whole.inner[whole.which, rest, j] * fixed[:, [j]] for j in range(len(seen)))
        squared_radius = 1 - row_norms(fixed) ** 2
        is_possible = squared_radius >= -2 * BOUNDARY_SLACK
        if whole.limits is not None:
            lower, upper = whole.limits[:, first]
            is_possible &= ((values >= lower) & (values <= upper)).all(axis=-1)
        radius = np.where(is_possible, np.sqrt(np.maximum(squared_radius, BOUNDARY_SLACK**2)), np.nan)
        return EllipsoidBatch(
            center=np.where(is_possible[:, None], whole.center[:, rest] + whole.scale[:, rest] * shift, np.nan),
            scale=whole.scale[:, rest] * radius[:, None],
            inner=np.ascontiguousarray(whole.inner[:, rest, rest]),
            which=whole.which,
            flat=whole.flat[:, rest],
            limits=whole._limits_of(rest),
        )


def _by_row(matrices: Array, which: Array) -> Array:
    """Return each row's matrix. One that all rows share is left for NumPy to broadcast."""
    return matrices if len(matrices) == 1 else matrices[which]
