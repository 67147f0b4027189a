"""Findings as lines and tables, in plain text and in HTML."""

from __future__ import annotations

import html
from collections.abc import Iterator

import pandas as pd

from .findings import Findings

SHOWN_ROWS = 12
CLAIMS = {"all": "all together", "series": "a series at a time", "each": "a value at a time"}
SHARES = ("coverage", "share_of_misses")


def facts(findings: Findings) -> Iterator[tuple[str, str]]:
    yield "Joint coverage", f"{findings.coverage:.1%} ({findings.n_covered:,} of {findings.n:,})"
    condition = ", for these dates only" if findings._holdout.is_for_these_dates else ""
    yield "95% interval", f"{findings.interval[0]:.1%} to {findings.interval[1]:.1%}{condition}"
    dimension = len(findings._holdout.regions.labels)
    within = f"{findings.rank}" if findings.rank == dimension else f"{findings.rank} of {dimension}"
    yield "Size", f"{_number(findings.size)} (mean of volume^(1/d), d = {within})"
    if findings.bands is not None:
        held = (f"{share:.1%} {CLAIMS[scope]}" for scope, share in findings.bands["coverage"].items())
        yield "Bands' coverage", ", ".join(held)
    if findings.over_time is not None:
        yield "Rolling coverage", f"{findings.over_time.min():.1%} to {findings.over_time.max():.1%}"
        yield "Longest run of misses", f"{findings.longest_miss_run}"
    if findings.worst_slab is not None:
        yield "Worst slab", f"{findings.worst_slab:.1%}"


def tables(findings: Findings) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the tables that have something to say, as text."""
    tables = {
        "Bands, in each target's units": findings.bands_by_target,
        "Misses by target": findings.by_target[["share_of_misses"]],
        "Misses by step": None if findings.by_step is None else findings.by_step[["share_of_misses"]],
        "By size of region": findings.by_size,
        "By group": findings.by_group,
    }
    for title, table in tables.items():
        if table is None or (len(table) < 2 and table is not findings.bands_by_target):
            continue
        if len(table) > SHOWN_ROWS and "coverage" not in table:
            title = f"{title}: the largest {SHOWN_ROWS} of {len(table):,}"
            table = table.nlargest(SHOWN_ROWS, table.columns[0])
        elif len(table) > SHOWN_ROWS:
            title, table = (
                f"{title}: the lowest {SHOWN_ROWS} of {len(table):,}",
                table.nsmallest(SHOWN_ROWS, "coverage"),
            )
        yield title, as_text(table).rename_axis([None] * table.index.nlevels)


def facts_html(findings: Findings) -> str:
    lines = "".join(f"<tr><th>{name}</th><td>{html.escape(value)}</td></tr>" for name, value in facts(findings))
    return f'<table class="facts">{lines}</table>'


def tables_html(findings: Findings) -> str:
    return "".join(f"<section><h3>{title}</h3>{table.to_html(border=0)}</section>" for title, table in tables(findings))


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for reading: shares in percent, and other numbers to four digits."""
    formats = {
        name: "{:.1%}".format if name in SHARES else _number for name, kind in table.dtypes.items() if kind.kind == "f"
    }
    shown = table.assign(**{name: table[name].map(form, na_action="ignore") for name, form in formats.items()})
    return shown.astype(object).where(shown.notna(), "").rename(columns=lambda name: name.replace("_", " "))


def _number(value: float) -> str:
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e12 else f"{value:.4g}"
