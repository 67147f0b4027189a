"""What each coordinate of a region is called, and how labelled input is lined up with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, check_dimension, listing
from .frames import as_floats, as_pandas, check_finite, plain_labels
from .ids import written_like


def check_unique(labels: pd.Index, what: str) -> None:
    """Refuse repeated labels, which cannot be matched."""
    if not labels.is_unique:
        repeated = listing(labels[labels.duplicated()].unique())
        raise ValueError(f"{what} repeat: {repeated}. Make them unique, or pass arrays to match by position.")


def match_labels(given: pd.Index, wanted: pd.Index, name: str, axis: str) -> Array | slice:
    """Return where each wanted label stands among the given ones."""
    given = plain_labels(given)
    wanted = plain_labels(wanted)
    if given.equals(wanted):
        return slice(None)
    check_unique(given, f"The {axis} labels of {name}")
    positions = given.get_indexer(wanted)
    if (positions < 0).any() and axis == "column":
        positions = written_like(given, wanted).get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"{name} lacks the {axis}s {listing(wanted[positions < 0])}; it has {listing(given)}. "
            "Give it the same labels, or pass an array to match by position."
        )
    return positions


@dataclass(frozen=True, eq=False)
class Targets:
    """The coordinates of a region: `names`, or every (step, name) of a path, step by step."""

    names: pd.Index
    steps: pd.Index | None = None
    named: bool = True  # False when the names are only positions

    @classmethod
    def positional(cls, shape: tuple[int, ...]) -> Targets:
        """Return the targets of an unlabelled outcome of shape (d,) or (horizon, k)."""
        steps = None
        if len(shape) == 2:
            steps = pd.RangeIndex(1, shape[0] + 1)
        return cls(pd.RangeIndex(shape[-1]), steps, named=False)

    @classmethod
    def of(cls, table: Any, name: str) -> Targets:
        """Return the targets of a table of outcomes: (n,), (n, d) or (n, horizon, k)."""
        table = as_pandas(table)
        if not hasattr(table, "shape"):
            table = as_floats(table, name)
        shape = table.shape
        if not 1 <= len(shape) <= 3 or 0 in shape[1:]:
            raise ValueError(f"{name} must have shape (n, d) or (n, horizon, k), got {shape}.")
        check_dimension(int(np.prod(shape[1:])))
        if isinstance(table, pd.DataFrame):
            return cls.from_labels(table.columns, name)
        if isinstance(table, pd.Series) and table.name is not None:
            return cls(pd.Index([table.name], tupleize_cols=False))
        return cls.positional(shape[1:] or (1,))

    @classmethod
    def from_labels(cls, labels: pd.Index, name: str = "labels") -> Targets:
        """Return the targets with these labels. A full grid of (step, series), step by step, is a path."""
        check_unique(labels, f"The columns of {name}")
        if labels.nlevels == 2:
            path = cls(labels.unique(1), labels.unique(0))
            if path.labels.equals(labels):
                return path
        return cls(labels)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.steps is None:
            return (len(self.names),)
        return len(self.steps), len(self.names)

    @property
    def dimension(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def labels(self) -> pd.Index:
        """One label a coordinate."""
        if self.steps is None:
            return self.names
        return pd.MultiIndex.from_product([self.steps, self.names], names=["step", "target"])

    def take(self, positions: Array) -> Targets:
        """Return the targets at these positions."""
        chosen = Targets.from_labels(self.labels[positions])
        return Targets(chosen.names, chosen.steps, self.named)

    def align(self, table: Any, name: str) -> Array:
        """Return outcomes as an array (n, d). Frames are matched by label and arrays by position."""
        table = as_pandas(table)
        if isinstance(table, Mapping):
            table = pd.Series(table)
        if self._is_labelled_outcome(table):
            table = table.to_frame().T
        if isinstance(table, pd.DataFrame) and self.named:
            is_one_path = self.steps is not None and table.columns.nlevels == 1 and len(table) == len(self.steps)
            wanted = self.names if is_one_path or self._is_one_step(table) else self.labels
            table = table.iloc[:, match_labels(table.columns, wanted, name, "column")]
        values = as_floats(table, name)
        d = self.dimension
        if values.shape in (self.shape, (d,)) or values.shape[1:] in (self.shape, (d,)) or (d == 1 and values.ndim < 2):
            return values.reshape(-1, d)
        forms = " or ".join(dict.fromkeys([f"(n, {d})", f"(n, {', '.join(map(str, self.shape))})"]))
        raise ValueError(f"{name} has shape {values.shape}, but the regions' targets need {forms}.")

    def is_single(self, table: Any) -> bool:
        """Return whether `table` is one outcome, without an axis for rows."""
        table = as_pandas(table)
        if isinstance(table, Mapping) or self._is_labelled_outcome(table):
            return True
        if isinstance(table, pd.Series) and self.dimension == 1:
            return False  # a column, even with one row
        return np.shape(table) in ((), self.shape, (self.dimension,))

    def _is_labelled_outcome(self, table: Any) -> bool:
        if not isinstance(table, pd.Series):
            return False
        if self.dimension == 1:
            return self.named and not isinstance(table.index, pd.RangeIndex) and table.index.equals(self.labels)
        return self.steps is None or table.index.nlevels == 2

    def _is_one_step(self, table: pd.DataFrame) -> bool:
        return self.steps is not None and len(self.steps) == 1 and table.columns.nlevels == 1

    def locate(self, key: Any) -> Array:
        """Return the positions that one key stands for: a label, a series over all its steps, or a position."""
        if self.steps is not None and self.named and not isinstance(key, tuple) and key in self.names:
            return np.arange(self.names.get_loc(key), self.dimension, len(self.names))
        labels = self.labels
        if labels.nlevels > 1 and not isinstance(key, tuple):
            if self.named and (found := np.flatnonzero(labels.get_level_values(-1) == key)).size:
                return found
        elif key in labels:
            return np.atleast_1d(np.arange(self.dimension)[labels.get_loc(key)])
        is_position = isinstance(key, Integral) and -self.dimension <= int(key) < self.dimension
        if is_position and not (self.named and labels.dtype.kind in "iu"):
            return np.array([int(key) % self.dimension])
        raise ValueError(f"There is no target {key!r}. The targets are {listing(labels)}.")

    def select(self, keys: Any) -> Array:
        """Return the positions of one key or a list of them."""
        is_pair = isinstance(keys, tuple) and self.labels.nlevels == len(keys) > 1 and keys in self.labels
        if is_pair or np.isscalar(keys):
            keys = [keys]
        keys = list(keys)
        if not keys:
            raise ValueError(f"Name at least one of the targets {listing(self.labels)}.")
        found = [self.locate(key) for key in keys]
        # Whole series stay a path, which is laid out step by step.
        is_path = self.steps is not None and all(len(positions) == len(self.steps) for positions in found)
        positions = np.column_stack(found).ravel() if is_path else np.concatenate(found)
        if len(np.unique(positions)) < len(positions):
            raise ValueError(f"A target is named twice in {listing(keys)}. Name each once.")
        return positions

    def vector(self, values: Any, name: str, default: float = 0.0) -> Array:
        """Return one number a coordinate, from a number, an array, or a mapping in which `default` fills the rest."""
        if isinstance(values, Mapping | pd.Series):
            vector = np.full(self.dimension, default)
            for key, value in values.items():
                positions = self.locate(key)
                numbers = as_floats(value, name)
                if numbers.size not in (1, len(positions)):
                    raise ValueError(f"{name} gives {numbers.size} numbers for {key!r}, which has {len(positions)}.")
                vector[positions] = numbers.ravel()
        elif np.ndim(values) == 0:
            vector = np.full(self.dimension, as_floats(values, name))
        else:
            rows = self.align(values, name)
            if len(rows) != 1:
                raise ValueError(f"{name} must have shape {self.shape}, got {np.shape(values)}.")
            vector = rows[0]
        if np.isnan(vector).any():
            raise ValueError(f"{name} has no number for {listing(self.labels[np.isnan(vector)])}. Give each one.")
        return vector


def read_weights(targets: Targets, weights: Any) -> Array:
    """Return the weights of a sum, one a coordinate."""
    vector = targets.vector(weights, "weights")
    check_finite(vector, "weights")
    return vector


def read_limits(targets: Targets, lower: Any, upper: Any) -> tuple[Array, Array]:
    """Return lower and upper limits, one a coordinate."""
    return targets.vector(lower, "lower", -np.inf), targets.vector(upper, "upper", np.inf)


def split_seen(targets: Targets, values: Any) -> tuple[Array, Array]:
    """Return the positions of the targets that `values` names, and of the rest."""
    if not hasattr(values, "keys"):
        raise ValueError(f"values must map targets to what was seen, as in {{target: 1.5}}, got {values!r}.")
    seen = targets.select(list(values.keys()))
    rest = np.setdiff1d(np.arange(targets.dimension), seen)
    if not rest.size:
        raise ValueError("values names every target, so nothing is left to cut. Use contains instead.")
    return seen, rest
