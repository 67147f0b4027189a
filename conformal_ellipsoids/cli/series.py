"""The `forecast` command."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from ..arguments import MAX_DIMENSION, check_count, listing
from ..evaluation.text import CLAIMS, band_sentence
from ..inputs.long_table import SERIES
from .answers import answer, answer_kind, check_answer_flags, value_columns
from .columns import open_table
from .files.tables import key
from .files.writing import write_table
from .gaps import as_steps, current_series, on_calendar, without_codes, without_empty
from .joint import forecast_jointly, rows_needed
from .layouts import FileSeries, read_layout
from .main import tell
from .outputs import Outcome, print_json, records, summary, tell_panel_mode
from .panel import forecast_panel
from .totals import all_in_one, asked_columns, groups_of, totals_sentence

MANY_SERIES = 12  # with more, bands that hold for all series at once are too wide to be the default
SHOWN_LINES = 60  # about a screen


def forecast(options: Namespace) -> None:
    check_answer_flags(options)
    check_count(options.horizon, "--horizon")
    table = open_table(options)
    found = read_layout(table, options)
    y = without_empty(without_codes(found.y, options.missing_code), table.name)
    y = y[sorted(y.columns, key=key)]  # so that the result does not depend on the order of the columns
    is_panel = _is_panel(y, found.layout, options)
    y = current_series(_regular(y, table.name, options, is_panel), options.horizon, is_panel)
    floored = y.columns[(y.min() >= 0) & (not options.allow_negative)]
    groups = _groups(found, y.columns, options)
    outcome = forecast_panel(y, floored, groups, options) if is_panel else forecast_jointly(y, groups, options)

    result = _next_answer(outcome, floored, groups, options)
    if options.report:
        from ..evaluation.page import Outlook, write_page

        outlook = Outlook(outcome.upcoming, outcome.description, floored, options.scope)
        write_page(options.report, outcome.report, y, outlook, outcome.deviations, outcome.comparison())
    if options.out:
        write_table(result, options.out)
    if options.json:
        _print_as_json(outcome, result, options)
    else:
        _print_as_text(outcome, result, options, is_panel)


def _print_as_json(outcome: Outcome, result: pd.DataFrame, options: Namespace) -> None:
    facts = {"horizon": options.horizon, "series": list(outcome.series), "lags": outcome.lags, "model": outcome.model}
    if outcome.totals_check is not None:
        facts["totals"] = outcome.totals_check._asdict()
    print_json(summary(outcome.report) | facts | {"next": records(result)})


def _print_as_text(outcome: Outcome, result: pd.DataFrame, options: Namespace, is_panel: bool) -> None:
    print(outcome.description, band_sentence(outcome.report), sep="\n")
    if outcome.totals_check is not None:
        print(totals_sentence(outcome.totals_check, options.level, options.scope))
    print(f"\n{_title(options, is_panel)}")
    if not options.out:
        _show(result, is_shortened=is_panel or options.scenarios is not None)
    print(f"\nThe ellipsoids in the backtest. {outcome.report}")


def _groups(found: FileSeries, series: pd.Index, options: Namespace) -> pd.Series | None:
    """Return the total that each of the series counts in; None without --totals."""
    columns = asked_columns(options)
    if columns is None:
        return None
    if not columns:
        return all_in_one(series)
    if found.table is None or found.row_series is None:
        raise ValueError(
            f"{options.file} has a column a series, so no column can group them. Pass --totals alone for the grand "
            "total, with --columns to choose its series."
        )
    return groups_of(found.table, found.row_series.where(found.row_series.isin(series)), columns)[series]


def _next_answer(outcome: Outcome, floored: pd.Index, groups: pd.Series | None, options: Namespace) -> pd.DataFrame:
    """Return the answer, stopped at 0 for the `floored` series and for the totals of only such series.

    The calibrators floor neither a shadow nor a series too short to have shown its support.
    """
    floored_targets = floored
    if groups is not None:
        floored_targets = pd.Index(groups).difference(groups.drop(floored))
    is_panel = SERIES in outcome.upcoming.index.names
    result = answer(outcome.subjects, options, floored_targets if is_panel else floored)
    values = value_columns(result, options)
    cut = result["target"].isin(floored_targets) & (result[values] <= 0).any(axis=1)
    if cut.any():
        result.loc[cut, values] = result.loc[cut, values].clip(lower=0)
        tell(
            f"The {answer_kind(options)} of {listing(result['target'][cut].unique())} stop at 0, since those series "
            "have never been negative. To lift that, pass --allow-negative."
        )
    return result.drop(columns=["origin", SERIES], errors="ignore")


def _title(options: Namespace, is_panel: bool) -> str:
    kind = answer_kind(options)
    title = f"The next {kind}"
    if options.totals:
        title += " of the totals"
    if options.cumulative:
        title += ", summed up to each step"
    if kind == "bands":
        title += f", which hold {_claim(options, is_panel)}"
    if not options.out:
        return title
    if "," in title:
        title += ","
    return f"{title} are in {options.out}."


def _claim(options: Namespace, is_panel: bool) -> str:
    if options.scope == "each":
        return CLAIMS["each"]
    if options.totals:
        return "a total at a time"
    if is_panel:
        return CLAIMS["series"]
    return CLAIMS.get(options.scope, CLAIMS["all"])


def _show(result: pd.DataFrame, is_shortened: bool) -> None:
    shown = result.head(SHOWN_LINES) if is_shortened else result
    print(shown.to_string(index=False, float_format=_plain))
    if len(shown) < len(result):
        print(f"... and {len(result) - len(shown):,} more lines. --out writes them all.")


def _plain(value: float) -> str:
    """Return a number in six digits, or in full where that would take an exponent."""
    if 1e5 <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:.6g}"


def _is_panel(y: pd.DataFrame, layout: str, options: Namespace) -> bool:
    """Return whether each series gets a region of its own: as --mode says, or else if they suit no joint one."""
    if options.mode is not None:
        return bool(options.mode == "panel")
    k = y.shape[1]
    if layout == "wide":
        n_shared = len(y) - y.notna().to_numpy().argmax(axis=0).max()
        is_too_many = k * options.horizon > MAX_DIMENSION and k > MANY_SERIES
        is_too_short = n_shared < rows_needed(k, options) and (k > MANY_SERIES / 2 or n_shared < len(y))
        is_panel = is_too_many or is_too_short
    else:
        spans = {(y[name].first_valid_index(), y[name].last_valid_index()) for name in y.columns[: MANY_SERIES + 1]}
        is_too_short = k > 2 and len(y) < rows_needed(k, options)
        is_panel = k > MANY_SERIES or len(spans) > 1 or is_too_short
    if is_panel:
        tell_panel_mode(k)
    return is_panel


def _regular(y: pd.DataFrame, name: str, options: Namespace, is_panel: bool) -> pd.DataFrame:
    """Return the series on a calendar, or else on counted steps."""
    if not options.ignore_time:
        regular = on_calendar(y, name)
        if regular is not None and not _is_sparse(regular):
            return regular
        tell(f"The times of {name} keep to no one step, so rows count as steps, as with --ignore-time.")
    if is_panel:
        return as_steps(y)
    return y.reset_index(drop=True)


def _is_sparse(y: pd.DataFrame) -> bool:
    """Whether most series skip most times, as weekly ones do that fall on different days."""
    spans = (y.ffill().notna() & y.bfill().notna()).sum()
    return y.shape[1] > 1 and bool((y.count() < spans / 3).mean() > 0.5)
