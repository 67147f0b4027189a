"""The values that a series can take, as far as its own past shows: a floor at 0, whole numbers, a resting value."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import Array
from ..geometry.claims import Quantities

MIN_EVIDENCE = 12  # values that must keep to a rule; as many random signs are all positive once in 4,000 series


@dataclass(frozen=True, eq=False)
class Support:
    """The rules in force for each row and target. All are (n, d)."""

    is_nonnegative: Array
    is_whole: Array
    resting_value: Array  # at which the series more likely than not still stands; NaN if there is none

    @classmethod
    def unrestricted(cls, shape: tuple[int, ...]) -> Support:
        never = np.broadcast_to(False, shape)
        return cls(never, never, np.broadcast_to(np.nan, shape))

    @classmethod
    def of_counts(cls, n_known: Array, n_negative: Array, n_fractional: Array) -> Support:
        """Return the rules that no value has broken, from the sums (n, d) of `tally`."""
        is_plain = n_known >= MIN_EVIDENCE
        no_value = np.broadcast_to(np.nan, n_negative.shape)
        return cls(is_plain & (n_negative == 0), is_plain & (n_fractional == 0), no_value)

    @classmethod
    def of_series(cls, values: Array, total: Callable[[Array], Array], latest: Array, leads: Array) -> Support:
        """Return the rules for n paths of k series, flattened step by step.

        Args:
            values: The series, with time along the first axis and NaN where unknown.
            total: Adds up an array shaped like `values` over the times before each path, to (n, k).
            latest: The last two values before each path, (2, n, k).
            leads: How many steps after those each step of a path lies, (horizon,).
        """
        n_known, n_negative, n_fractional = map(total, tally(values))
        rules = cls.of_counts(n_known, n_negative, n_fractional)
        is_unchanged = np.zeros(values.shape, dtype=bool)
        is_unchanged[1:] = values[1:] == values[:-1]
        chance_to_stay = total(is_unchanged) / np.maximum(n_known, MIN_EVIDENCE)
        # A price that has just moved stays at its new value. A sale of a rare item does not.
        follows_move = np.zeros(values.shape, dtype=bool)
        follows_move[2:] = np.abs(values[1:-1] - values[:-2]) > 0
        chance_after_move = total(follows_move & is_unchanged) / (total(follows_move) + 1)
        first_chance = np.where(latest[0] == latest[1], chance_to_stay, chance_after_move)
        is_resting = first_chance[:, None] * chance_to_stay[:, None] ** (leads[:, None] - 1) > 0.5
        return cls(
            np.tile(rules.is_nonnegative, len(leads)),
            np.tile(rules.is_whole, len(leads)),
            np.where(is_resting, latest[-1][:, None], np.nan).reshape(len(is_resting), len(leads) * latest.shape[2]),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Support]) -> Support:
        return cls(
            np.concatenate([part.is_nonnegative for part in parts]),
            np.concatenate([part.is_whole for part in parts]),
            np.concatenate([part.resting_value for part in parts]),
        )

    def __getitem__(self, key: Any) -> Support:
        return Support(self.is_nonnegative[key], self.is_whole[key], self.resting_value[key])

    def broadcast_to(self, shape: tuple[int, ...]) -> Support:
        rules = (self.is_nonnegative, self.is_whole, self.resting_value)
        return Support(*(np.broadcast_to(rule, shape) for rule in rules))

    @property
    def is_discrete(self) -> bool:
        """Whether any value may stand for a range of scores."""
        return bool(self.is_whole.any() or self.is_nonnegative.any())

    @property
    def floor(self) -> Array:
        return np.where(self.is_nonnegative, 0.0, -np.inf)

    def of_sums(self, weights: Array) -> Support:
        """Return the rules that follow for weighted sums, (quantities, d), of the targets."""
        has_weight = (weights != 0).T.astype(np.float32)
        is_nonnegative = (~self.is_nonnegative @ has_weight == 0) & (weights >= 0).all(axis=1)
        is_whole = (~self.is_whole @ has_weight == 0) & (weights == weights.round()).all(axis=1)
        return Support(is_nonnegative, is_whole, Quantities(weights).of(self.resting_value))

    def snap(self, values: Array) -> Array:
        """Move values (n, d, m) to the nearest that the series can take, in place, and return them."""
        if self.is_whole.any():
            np.rint(values, out=values, where=self.is_whole[..., None])
            values += 0.0  # turns -0 into 0
        if self.is_nonnegative.any():
            np.maximum(values, self.floor[..., None], out=values)
        return values

    def cells(self, truth: Array) -> tuple[Array, Array]:
        """Return the least and the greatest value (n, d) that `snap` moves to the truth."""
        half_width = 0.5 * self.is_whole
        is_on_floor = self.is_nonnegative & (truth == 0)
        return np.where(is_on_floor, -np.inf, truth - half_width), truth + half_width


def keeps_support(option: Any) -> bool:
    """Check the option `support`, and return whether it is on."""
    if option is not None and not (isinstance(option, str) and option == "auto"):
        raise ValueError(f"support must be 'auto' or None, got {option!r:.40}. For limits that you know, use clip.")
    return option is not None


def tally(values: Array) -> tuple[Array, Array, Array]:
    """Return which values are known, which are negative, and which have a fraction."""
    is_known = ~np.isnan(values)
    return is_known, values < 0, is_known & (values != np.rint(values))
