"""The ways in which a panel's series add up: by a column, by a crossing of columns, or all together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from .long_table import LongTable

GRAND_TOTAL = "total"


@dataclass(frozen=True, eq=False)
class Groupings:
    """Grouping 0 is the grand total, and the others are those `named`."""

    named: list[list[Any]] | None  # the columns of each; None if the user asked for no totals
    codes: Array  # (series, columns): a position in the column's `values`, or -1 if the series has none yet
    values: list[pd.Index]

    @classmethod
    def of(cls, option: Any) -> Groupings:
        """Read the option `totals`."""
        named = None
        if option is not None:
            if not isinstance(option, str | list | tuple | pd.Index):
                raise ValueError(f"totals must list columns, as in ['state', ['state', 'store']], got {option!r:.40}.")
            if isinstance(option, str):
                option = [option]
            named = [columns for columns in map(_columns_in, option) if columns]
        n_columns = len({column for columns in named or [] for column in columns})
        return cls(named, np.zeros((0, n_columns), dtype=int), [pd.Index([])] * n_columns)

    def __len__(self) -> int:
        return 1 + len(self.named or [])

    @property
    def columns(self) -> list[Any]:
        return list(dict.fromkeys(column for columns in self.named or [] for column in columns))

    def position(self, by: Any) -> int:
        """Return the number of the grouping by these columns, in any order."""
        wanted = set(_columns_in(by))
        for position, columns in enumerate([[], *(self.named or [])]):
            if set(columns) == wanted:
                return position
        named = [columns[0] if len(columns) == 1 else columns for columns in self.named or []]
        raise ValueError(
            f"No totals by {by!r} were calibrated. Pass totals={[*named, by]!r}, and call conformalize again."
        )

    def for_series(self, n_series: int) -> Groupings:
        """Return the groupings of a panel that has grown to this many series."""
        added = np.full((n_series - len(self.codes), self.codes.shape[1]), -1)
        return replace(self, codes=np.concatenate([self.codes, added]))

    def reading(self, table: LongTable, ids: pd.Index, revise: bool = False) -> Groupings:
        """Return the groupings with the groups that these lines give. A series changes group only on `revise`."""
        present = [(position, column) for position, column in enumerate(self.columns) if column in table.frame]
        if not present:
            return self
        series = table.positions_in(ids)
        codes = self.codes.copy()
        values = list(self.values)
        for position, column in present:
            given, labels = table.frame[column].factorize()
            values[position] = pd.Index([*values[position], *labels]).unique()
            owners = series[given >= 0]
            given = values[position].get_indexer(list(labels))[given[given >= 0]]
            codes[owners, position] = given
            has_two = codes[owners, position] != given
            if not revise:
                before = self.codes[owners, position]
                has_two |= (before >= 0) & (before != given)
            if has_two.any():
                raise ValueError(
                    f"The series {listing(ids[np.unique(owners[has_two])])} have more than one {column!r}, so they "
                    "would count in two totals. Give each one, or pass revise=True to update to move a series."
                )
        return replace(self, codes=codes, values=values)

    def groups(self, grouping: int, series: Array) -> tuple[Array, pd.Index]:
        """Return the group of each of these series, or -1, and the groups' labels. A crossing joins its by "/"."""
        if grouping == 0:
            return np.zeros(len(series), dtype=int), pd.Index([GRAND_TOTAL])
        assert self.named is not None
        positions = [self.columns.index(column) for column in self.named[grouping - 1]]
        codes = self.codes[series][:, positions]
        if len(positions) == 1:
            return codes[:, 0], self.values[positions[0]]
        is_known = (codes >= 0).all(axis=1)
        crossings, found = np.unique(codes[is_known], axis=0, return_inverse=True)
        groups = np.full(len(series), -1)
        groups[is_known] = found.ravel()
        parts = [self.values[position][crossings[:, i]].astype(str) for i, position in enumerate(positions)]
        return groups, pd.Index(["/".join(labels) for labels in zip(*parts, strict=True)])

    def check_known(self, grouping: int, series: Array, ids: pd.Index) -> None:
        """Refuse series that have no group."""
        if grouping == 0 or self.named is None:
            return
        for column in self.named[grouping - 1]:
            lacks = self.codes[series, self.columns.index(column)] < 0
            if lacks.any():
                raise ValueError(
                    f"The series {listing(ids[np.unique(series[lacks])])} have no {column!r}, so no total would hold "
                    "them. Give each one, in a column of the history or of the forecasts."
                )


def _columns_in(by: Any) -> list[Any]:
    if by is None:
        return []
    if isinstance(by, list | tuple):
        return list(by)
    return [by]
