"""Findings as lines and tables, in plain text and in HTML."""

from __future__ import annotations

import html
from collections.abc import Iterator

import pandas as pd

from ..arguments import counted
from ..geometry.regions import parts_of
from .findings import Findings
from .uncertainty import binomial_interval
from .verdict import MAX_DOUBT, UNINFORMATIVE_WIDTH

SHOWN_ROWS = 12  # of a table, so that a report of many series still fits a screen or two
OWN_TITLE = "Did calibration help?"
CLAIMS = {"all": "all together", "series": "a series at a time", "each": "a value at a time"}
SHARES = ("coverage", "share_of_misses")


def facts(findings: Findings) -> Iterator[tuple[str, str]]:
    """Yield the report's headline figures, each as a name and a text."""
    yield "Joint coverage", f"{findings.coverage:.1%} ({findings.n_covered:,} of {findings.n:,})"
    condition = ", for these dates only" if findings._holdout.is_for_these_dates else ""
    yield "95% interval", f"{findings.interval[0]:.1%} to {findings.interval[1]:.1%}{condition}"
    dimension = len(findings._holdout.regions.labels)
    rank = str(findings.rank)
    if findings.rank != dimension:
        rank += f" of {dimension}"
    yield "Size", f"{number(findings.size)} (mean of volume^(1/d), d = {rank})"
    if findings.bands is not None:
        held = (f"{share:.1%} {CLAIMS[scope]}" for scope, share in findings.bands["coverage"].items())
        yield "Bands' coverage", ", ".join(held)
    if findings.over_time is not None:
        yield "Rolling coverage", f"{findings.over_time.min():.1%} to {findings.over_time.max():.1%}"
        yield "Longest run of misses", f"{findings.longest_miss_run}"
    if findings.worst_slab is not None:
        yield "Worst slab", f"{findings.worst_slab:.1%}"


def band_sentence(findings: Findings) -> str:
    """Say how often the joint bands held, for a reader who knows no statistics."""
    layout = parts_of(findings._holdout.regions).layout
    promised = f"{100 * findings.confidence_level:g}%"
    if findings.bands is None:
        subject = "the regions"
        held = findings.coverage
    else:
        subject = "bands like these"
        held = findings.bands["coverage"]["all"]
    tests = counted(findings.n, "row" if layout.times is None else "past forecast")
    whole = "a series' whole path" if layout.is_panel else "all values at once"
    sentence = f"In a test on {tests}, {subject} held {whole} {held:.0%} of the time, against a promise of {promised}."
    low, high = binomial_interval(held, findings._holdout.effective_rows)
    if high - low > UNINFORMATIVE_WIDTH:
        sentence += " Too few of those tests are independent to tell the true rate: that takes a longer history."
    elif high - low > MAX_DOUBT * 2:
        sentence += f" So few tests prove little: the true rate may be anywhere from {low:.0%} to {high:.0%}."
    return sentence


def own_sentences(findings: Findings) -> str:
    """Say whether calibration improved on the model's own quantiles, a value at a time and all together."""
    assert findings._own is not None
    if len(findings._holdout.regions.labels) == 1:
        return findings._own.verdict
    own, ours = findings._own.table["joint_coverage"]
    return (
        f"{findings._own.verdict} The model's intervals held {own:.0%} of whole {_unit(findings)}, and the joint "
        f"bands {ours:.0%}."
    )


def own_table(findings: Findings) -> pd.DataFrame:
    """Return the model's own quantiles beside the calibrated ones, as text."""
    assert findings._own is not None
    table = findings._own.table
    aim = f"{100 * findings.confidence_level:g}%"
    lines = {"Values held": [*table["coverage"].map("{:.1%}".format), aim]}
    if len(findings._holdout.regions.labels) > 1:
        lines[f"Whole {_unit(findings)} held"] = [*table["joint_coverage"].map("{:.1%}".format), aim]
    lines["Pinball loss, in the data's units"] = [*table["pinball_loss"].map(number), "low"]
    lines["Pinball loss, relative"] = [*table["relative_loss"].map("{:.3f}".format), "low"]
    return pd.DataFrame(lines, ["model's own", "calibrated", "aim"]).T


def own_html(findings: Findings) -> str:
    table = own_table(findings).to_html(border=0)
    return f"<p>{html.escape(own_sentences(findings))}</p><section>{table}</section>"


def _unit(findings: Findings) -> str:
    return "rows" if findings.over_time is None else "paths"


def tables(findings: Findings) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the report's tables as text, with their titles. A breakdown with one row says nothing, and is left out."""
    if findings.bands_by_target is not None:
        yield _shortened("Bands, in each target's units", findings.bands_by_target)
    breakdowns = {"Misses by target": findings.by_target[["share_of_misses"]]}
    if findings.by_step is not None:
        breakdowns["Misses by step"] = findings.by_step[["share_of_misses"]]
    breakdowns["By size of region"] = findings.by_size
    if findings.by_group is not None:
        breakdowns["By group"] = findings.by_group
    for title, table in breakdowns.items():
        if len(table) > 1:
            yield _shortened(title, table)


def _shortened(title: str, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Return a table as text, cut to its most telling rows, and a title that says so."""
    if len(table) > SHOWN_ROWS and "coverage" in table:
        title += f": the lowest {SHOWN_ROWS} of {len(table):,}"
        table = table.nsmallest(SHOWN_ROWS, "coverage")
    elif len(table) > SHOWN_ROWS:
        title += f": the largest {SHOWN_ROWS} of {len(table):,}"
        table = table.nlargest(SHOWN_ROWS, table.columns[0])
    return title, as_text(table).rename_axis([None] * table.index.nlevels)


def facts_html(findings: Findings) -> str:
    lines = "".join(f"<tr><th>{name}</th><td>{html.escape(value)}</td></tr>" for name, value in facts(findings))
    return f'<table class="facts">{lines}</table>'


def tables_html(findings: Findings) -> str:
    return "".join(f"<section><h3>{title}</h3>{table.to_html(border=0)}</section>" for title, table in tables(findings))


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for reading: shares in percent, and other numbers to four digits."""
    shown = table.copy()
    for name, dtype in table.dtypes.items():
        if dtype.kind == "f":
            as_string = "{:.1%}".format if name in SHARES else number
            shown[name] = table[name].map(as_string, na_action="ignore")
    return shown.astype(object).where(shown.notna(), "").rename(columns=lambda name: name.replace("_", " "))


def number(value: float) -> str:
    """Return a number to four digits, or in full from where it rounds to 1,000 up to a trillion."""
    if 999.95 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.4g}"
