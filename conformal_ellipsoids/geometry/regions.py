"""Many ellipsoids, with labels for their rows and targets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, overload

import numpy as np
import pandas as pd

from ..arguments import Array, Seed, as_floats, check_count, check_finite, generator
from .ellipsoid import Ellipsoid, bands, read_limits, read_weights, split_seen
from .layout import Layout
from .sampling import sample
from .stack import BOUNDARY_SLACK, Stack


@dataclass(frozen=True, eq=False)
class Reference:
    """What lies behind each row: the model's own prediction, and the scores[start:stop] of its row of `windows`."""

    scores: Array
    windows: Array  # (n, 2)
    radius: Array  # (n,)
    predictions: Array  # (n, d)

    def take(self, rows: Array | slice) -> Reference:
        return Reference(self.scores, self.windows[rows], self.radius[rows], self.predictions[rows])

    def p_value(self, distances: Array) -> Array:
        observed, p_values = distances * self.radius / (1 + BOUNDARY_SLACK), np.empty(len(distances))
        keys = self.windows[:, 0] * (len(self.scores) + 1) + self.windows[:, 1]
        for rows in pd.Series(keys).groupby(keys).indices.values():
            scores = np.sort(self.scores[slice(*self.windows[rows[0]])])
            p_values[rows] = (1 + len(scores) - np.searchsorted(scores, observed[rows])) / (1 + len(scores))
        return p_values


class Regions:
    """Prediction regions: one ellipsoid a row, which answer the questions of `Ellipsoid` a row at a time.

    `predict_region` and `backtest` make them. `regions[i]` is an `Ellipsoid`; a slice, a mask or a list of positions
    gives `Regions`. A path is flattened step by step, so d = horizon × k.
    """

    _stack: Stack
    _layout: Layout
    _level: float
    _reference: Reference | None

    def __init__(self) -> None:
        raise TypeError("Regions come from predict_region or backtest. For a single region, use Ellipsoid.")

    @classmethod
    def _of(cls, stack: Stack, layout: Layout, level: float, reference: Reference | None = None) -> Regions:
        regions = cls.__new__(cls)
        regions._stack, regions._layout, regions._level, regions._reference = stack, layout, level, reference
        return regions

    def __len__(self) -> int:
        return len(self._stack)

    def __iter__(self) -> Iterator[Ellipsoid]:
        return (self[i] for i in range(len(self)))

    @overload
    def __getitem__(self, rows: int) -> Ellipsoid: ...
    @overload
    def __getitem__(self, rows: Any) -> Any: ...
    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, Integral):
            if not -len(self) <= int(rows) < len(self):
                raise IndexError(f"There is no row {rows} among {len(self)} regions.")
            return Ellipsoid._of(self._stack.row(int(rows)), self._layout.targets)
        if not isinstance(rows, slice) and np.size(rows) and np.asarray(rows).dtype.kind not in "biu":
            raise TypeError(f"Regions are picked by position or by a mask over their index, got {rows!r:.40}.")
        rows = rows if isinstance(rows, slice) else np.arange(len(self))[rows]
        reference = self._reference and self._reference.take(rows)
        return Regions._of(self._stack.take(rows), self._layout.take(rows), self._level, reference)

    def __repr__(self) -> str:
        targets = " × ".join(map(str, self._layout.targets.shape))
        return f"Regions(n={len(self)}, targets={targets}, confidence_level={self._level:g})"

    @property
    def confidence_level(self) -> float:
        """The rate at which the regions promise to hold the truth."""
        return self._level

    @property
    def index(self) -> pd.Index:
        """One label a row: the input's index, or the time of each path's first step."""
        return self._layout.index

    @property
    def labels(self) -> pd.Index:
        """One label a coordinate: a target's name, or (step, name) on a path."""
        return self._layout.targets.labels

    @property
    def center(self) -> Array:
        """The centres, (n, d): the predictions, corrected by what the residuals showed."""
        return self._stack.center.copy()

    @property
    def shape_matrix(self) -> Array:
        """The shape matrices, (n, d, d), built on request."""
        factors = self._stack.factors()
        return factors @ factors.swapaxes(1, 2)

    @property
    def log_volume(self) -> Array:
        """The natural log of each volume, (n,)."""
        return self._stack.log_volume()

    @property
    def rank(self) -> int:
        """The number of coordinates that are neither constant nor determined by earlier ones."""
        return int(self._stack.rank().max(initial=0))

    @property
    def size(self) -> Array:
        """Each volume^(1 / rank), over those coordinates, (n,)."""
        return self._stack.size()

    @property
    def is_empty(self) -> Array:
        """Whether each row is a `slice` that missed, (n,)."""
        return self._stack.empty

    def distance(self, y_true: Any) -> Array:
        """Return how far out each row's truth is, (n,): 0 at the centre, 1 on the boundary."""
        return self._stack.distance(self._read(y_true))

    def contains(self, y_true: Any) -> Array:
        """Return whether each region holds its row of `y_true`, (n,).

        Arrays, (n, d) or (n, horizon, k), are matched by position and frames by label. Forecast regions also take
        the series themselves, as a frame indexed by time.
        """
        return self._stack.contains(self._read(y_true))

    def p_value(self, y_true: Any) -> Array:
        """Return each row's conformal p-value, (n,): (1 + scores at least as large as its own) / (1 + scores).

        On exchangeable rows P(p <= a) <= a. For a forecast it is the rank among recent scores, with no such promise.
        """
        if self._reference is None:
            raise ValueError("A shadow or a cut has no scores of its own. Ask the whole regions for p-values.")
        return self._reference.p_value(self.distance(y_true))

    def contributions(self, y_true: Any) -> pd.DataFrame:
        """Return each target's part of each row's squared distance; see `Ellipsoid.contributions`."""
        parts = self._stack.contributions(self._read(y_true))
        return pd.DataFrame(parts, index=self.index, columns=self.labels)

    def bounds(self) -> tuple[Array, Array]:
        """Return lower and upper bands, each (n, d), that hold for all targets at once."""
        return self._stack.bounds()

    def interval(self, weights: Any) -> tuple[Array, Array]:
        """Return the range of weights @ y in each region, as two arrays (n,). It holds for all weightings at once.

        For one sum that is known in advance, calibrating with `focus` gives a tighter interval.
        """
        return self._stack.interval(read_weights(self._layout.targets, weights))

    def project(self, targets: Any) -> Regions:
        """Return the shadows on these targets. They cover at least as often as the whole regions."""
        keep = self._layout.targets.select(targets)
        return Regions._of(self._stack.project(keep), self._layout.narrow(keep), self._level)

    def slice(self, values: Any) -> Regions:
        """Return the cuts over the other targets once these are seen. Rows where they lie outside are empty.

        `values` maps each seen target to a number, or to one number a row; a frame does the same. One forecast
        region also takes the rows of the series that have arrived, as a frame indexed by time.
        """
        targets, values = self._layout.targets, self._layout.by_target(values)
        seen, rest = split_seen(targets, values)
        if isinstance(values, pd.DataFrame):
            values = self._layout.match_rows(values, "values")
        numbers = np.empty((len(self), targets.dimension))
        for key, value in values.items():
            positions = targets.locate(key)
            column = as_floats(self._layout.match_rows(value, "values") if len(positions) == 1 else value, "values")
            try:
                numbers[:, positions] = column.reshape(-1, 1) if len(positions) == 1 else column
            except ValueError:
                raise ValueError(f"values gives shape {column.shape} for {key!r}, with {len(self)} regions.") from None
        check_finite(numbers[:, seen], "values", self.index)
        return Regions._of(self._stack.cut(seen, numbers[:, seen]), self._layout.narrow(rest), self._level)

    def clip(self, *, lower: Any = -np.inf, upper: Any = np.inf) -> Regions:
        """Return the parts within known limits; see `Ellipsoid.clip`. Truth that obeys them is covered as before."""
        stack = self._stack.clip(*read_limits(self._layout.targets, lower, upper))
        return Regions._of(stack, self._layout, self._level, self._reference)

    def sample(self, n_samples: int, *, boundary: bool = False, random_state: Seed = None) -> Array:
        """Return scenarios for each row, (n, n_samples, d); see `Ellipsoid.sample`."""
        count, rng = check_count(n_samples, "n_samples"), generator(random_state)
        draws = [sample(self._stack.row(i), count, boundary, rng) for i in range(len(self))]
        return np.reshape(draws, (len(self), count, self._stack.dimension))

    def constraints(self, x: Any) -> list[Any]:
        """Return `Ellipsoid.constraints` of the only region."""
        return self._only("constraints").constraints(x)

    def worst_case(self, weights: Any) -> Any:
        """Return `Ellipsoid.worst_case` of the only region."""
        return self._only("worst_case").worst_case(weights)

    def to_frame(self) -> pd.DataFrame:
        """Return `center`, `lower` and `upper` for each row and target. Forecasts also have each step's `time`."""
        return self._layout.frame(bands(self._stack))

    def _only(self, method: str) -> Ellipsoid:
        if len(self) != 1:
            raise ValueError(f"{method} takes one region at a time, but there are {len(self)}. Call it on regions[i].")
        return self[0]

    def _read(self, y_true: Any) -> Array:
        values = self._layout.read(y_true, "y_true")
        check_finite(values, "y_true", self.index, "Unknown truth is neither a hit nor a miss: leave those rows out.")
        return values
