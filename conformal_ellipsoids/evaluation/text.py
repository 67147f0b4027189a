"""Findings as lines and tables, in plain text and in HTML."""

from __future__ import annotations

import html
from collections.abc import Iterator

import pandas as pd

from ..arguments import counted
from ..geometry.regions import parts_of
from .findings import Findings
from .uncertainty import binomial_interval
from .verdict import MAX_DOUBT

SHOWN_ROWS = 12
UNINFORMATIVE_WIDTH = 0.9  # of an interval for the coverage, which then rules out next to nothing
OWN_TITLE = "Did calibration help?"
CLAIMS = {"all": "all together", "series": "a series at a time", "each": "a value at a time"}
SHARES = ("coverage", "share_of_misses")


def facts(findings: Findings) -> Iterator[tuple[str, str]]:
    yield "Joint coverage", f"{findings.coverage:.1%} ({findings.n_covered:,} of {findings.n:,})"
    condition = ", for these dates only" if findings._holdout.is_for_these_dates else ""
    yield "95% interval", f"{findings.interval[0]:.1%} to {findings.interval[1]:.1%}{condition}"
    dimension = len(findings._holdout.regions.labels)
    within = f"{findings.rank}" if findings.rank == dimension else f"{findings.rank} of {dimension}"
    yield "Size", f"{number(findings.size)} (mean of volume^(1/d), d = {within})"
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
    layout, promised = parts_of(findings._holdout.regions).layout, f"{100 * findings.confidence_level:g}%"
    held = findings.coverage if findings.bands is None else findings.bands["coverage"]["all"]
    subject = "the regions" if findings.bands is None else "bands like these"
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
        name: "{:.1%}".format if name in SHARES else number for name, kind in table.dtypes.items() if kind.kind == "f"
    }
    shown = table.assign(**{name: table[name].map(form, na_action="ignore") for name, form in formats.items()})
    return shown.astype(object).where(shown.notna(), "").rename(columns=lambda name: name.replace("_", " "))


def number(value: float) -> str:
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e12 else f"{value:.4g}"
