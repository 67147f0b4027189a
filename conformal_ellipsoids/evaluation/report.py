"""What `evaluate` returns."""

from __future__ import annotations

import html
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..arguments import Array
from ..geometry.regions import Regions

SHOWN_ROWS = 12
SHARES = ("coverage", "share_of_misses")


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Coverage and size on holdout data. It prints well, in a terminal and in a notebook.

    Attributes:
        confidence_level: The promised rate.
        coverage: The share of the regions that held their whole truth: `n_covered` of `n`.
        interval: A 95% interval for the coverage. For forecasts it allows for overlapping paths.
        size: The mean of volume^(1 / rank).
        rank: The number of coordinates that are not flat.
        verdict: What the coverage means, in a sentence.
        by_target: How often each target's band held (over all its steps), its mean `width`, and its `share_of_misses`:
            its part in the distance of the truths that fell outside. Bands hold more often than the regions.
        by_size: Coverage by quartile of the regions' size, smallest first.
        by_group: Coverage by group, or by series in a panel; else None.
        by_step: For paths, how often all bands of each step held, and its `share_of_misses`; else None.
        over_time: For forecasts, the rolling coverage by origin; else None.
        longest_miss_run: For forecasts, the most misses in a row; else None.
        worst_slab: Given `X` and 50 rows, the coverage in the slab of feature space, holding a fifth of the rows or
            more, that was worst on half the rows, measured on the others; else None.
    """

    confidence_level: float
    coverage: float
    n: int
    n_covered: int
    interval: tuple[float, float]
    size: float
    rank: int
    verdict: str
    by_target: pd.DataFrame
    by_size: pd.DataFrame
    by_group: pd.DataFrame | None
    by_step: pd.DataFrame | None
    over_time: pd.Series | None
    longest_miss_run: int | None
    worst_slab: float | None
    _regions: Regions
    _truth: Array
    _effective_n: float

    def __repr__(self) -> str:
        facts = "\n".join(f"{name:<23}{value}" for name, value in self._facts())
        tables = (f"{title}\n{table.to_string()}" for title, table in self._tables())
        return "\n\n".join([self.verdict, facts, *tables])

    def _repr_html_(self) -> str:
        return f"<p><strong>{html.escape(self.verdict)}</strong></p>{self._facts_html()}{self._tables_html()}"

    def save_html(self, path: str | os.PathLike[str], *, history: Any = None) -> None:
        """Write one self-contained page with the verdict, the tables and pictures.

        For forecasts, `history` is the series up to the end of the holdout, which the fan charts then show.
        """
        from .page import write_page

        write_page(path, self, history)

    def _facts(self) -> Iterator[tuple[str, str]]:
        yield "Joint coverage", f"{self.coverage:.1%} ({self.n_covered:,} of {self.n:,})"
        yield "95% interval", f"{self.interval[0]:.1%} to {self.interval[1]:.1%}"
        dimension = len(self._regions.labels)
        within = f"{self.rank}" if self.rank == dimension else f"{self.rank} of {dimension}"
        yield "Size", f"{_number(self.size)} (mean of volume^(1/d), d = {within})"
        if self.over_time is not None:
            yield "Rolling coverage", f"{self.over_time.min():.1%} to {self.over_time.max():.1%}"
            yield "Longest run of misses", f"{self.longest_miss_run}"
        if self.worst_slab is not None:
            yield "Worst slab", f"{self.worst_slab:.1%}"

    def _tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield the tables that have something to say, as text."""
        tables = {
            "Bands by target": self.by_target,
            "Bands by step": self.by_step,
            "By size of region": self.by_size,
            "By group": self.by_group,
        }
        for title, table in tables.items():
            if table is None or (len(table) < 2 and table is not self.by_target):
                continue
            if len(table) > SHOWN_ROWS:
                title, table = (
                    f"{title}: the lowest {SHOWN_ROWS} of {len(table):,}",
                    table.nsmallest(SHOWN_ROWS, "coverage"),
                )
            yield title, as_text(table).rename_axis([None] * table.index.nlevels)

    def _facts_html(self) -> str:
        lines = "".join(f"<tr><th>{name}</th><td>{html.escape(value)}</td></tr>" for name, value in self._facts())
        return f'<table class="facts">{lines}</table>'

    def _tables_html(self) -> str:
        return "".join(
            f"<section><h3>{title}</h3>{table.to_html(border=0)}</section>" for title, table in self._tables()
        )


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for reading: shares in percent, and other numbers to four digits."""
    formats = {
        name: "{:.1%}".format if name in SHARES else _number for name, kind in table.dtypes.items() if kind.kind == "f"
    }
    shown = table.assign(**{name: table[name].map(form, na_action="ignore") for name, form in formats.items()})
    return shown.astype(object).where(shown.notna(), "").rename(columns=lambda name: name.replace("_", " "))


def _number(value: float) -> str:
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e12 else f"{value:.4g}"
