"""Tables as offices and shops write them, each against the series that they hold."""

import calendar
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from conformal_ellipsoids.cli.columns import open_table
from conformal_ellipsoids.cli.gaps import missing_codes
from conformal_ellipsoids.cli.layouts import read_layout
from conformal_ellipsoids.cli.main import main, parser

RNG = np.random.default_rng(0)
VALUES = (100 + RNG.normal(size=(160, 2))).round(1)
MONTHS = pd.date_range("2019-01", periods=36, freq="MS")
QUARTERS = pd.date_range("2019-01", periods=12, freq="QS")
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember".split()  # noqa: SIM905


@pytest.fixture
def read(tmp_path, capsys):
    main(["forecast", str(tmp_path / "absent"), "--horizon", "1"])  # forgets the notes of earlier runs
    capsys.readouterr()

    def read(lines, flags=""):
        (tmp_path / "in.csv").write_text("\n".join(lines) + "\n")
        options = parser().parse_args(["forecast", str(tmp_path / "in.csv"), "--horizon", "1", *flags.split()])
        return read_layout(open_table(options), options).y.dropna(how="all")

    return read


def rows(times, written, sep=","):
    return [f"{written(time)}{sep}{a}{sep}{b}" for time, (a, b) in zip(times, VALUES, strict=False)]


def across(names, sep=","):
    return [sep.join([name, *map(str, VALUES[: len(names), j])]) for j, name in enumerate("ab")]


def assert_holds(y, times):
    assert list(y.index) == list(times) and list(y) == ["a", "b"]
    np.testing.assert_array_equal(y, VALUES[: len(times)])


def month(time):
    return f"{time:%Y-%m}"


def quarter(time):
    return f"{time.year} Q{time.quarter}"


ABOUT = ["Code,X1,X2", "Unit,%,%", "Series start,Jan-2019,Jan-2019", "No. obs,36,36", "Notes,,"]
YEARLY = [f"{year},1200,1200" for year in (2019, 2020, 2021)]
HOURS = pd.date_range("2024-01-13", periods=40, freq="h")
ISO_WEEKS = pd.date_range("2019-12-30", periods=160, freq="7D")
SUNDAY_WEEKS = pd.date_range("2013-12-29", periods=160, freq="7D")  # of which 2014 has 53, and 2015 has 52


def sunday_week(time):
    wednesday = time + pd.Timedelta(days=3)
    return f"{wednesday.year},{(wednesday.day_of_year - 1) // 7 + 1}"


TABLES = {
    "facts below the names": (["Title,a,b", *ABOUT, *rows(MONTHS, month)], MONTHS),
    "facts above the names": (["Station,Oslo,Bergen", "date,a,b", *rows(MONTHS, month)], MONTHS),
    "footnotes": (
        ["date,a,b", *rows(MONTHS, month), "Footnotes:", "1,The last value is not final", "Source,us,"],
        MONTHS,
    ),
    "marks on times": (["date,a,b", *rows(QUARTERS, lambda t: quarter(t) + " [p]" * (t.year > 2020))], QUARTERS),
    "years, then quarters": (["Title,a,b", *YEARLY, *rows(QUARTERS, quarter)], QUARTERS),
    "quarters among months": (
        ["Title,a,b", *rows(MONTHS, lambda t: f"{t:%Y}M{t:%m}"), *(f"{quarter(t)},300,300" for t in QUARTERS)],
        MONTHS,
    ),
    "years beside months, across": (
        [",".join(["geo", *map(month, MONTHS), "2019", "2020"]), *(line + ",1200,1200" for line in across(MONTHS))],
        MONTHS,
    ),
    "years above quarters, across": (
        [
            ",".join(["", *(str(t.year) * (t.quarter == 1) for t in QUARTERS)]),
            ",".join(["geo", *(f"Q{t.quarter}" for t in QUARTERS)]),
            *across(QUARTERS),
        ],
        QUARTERS,
    ),
    "every year above its quarter, across": (
        [
            ",".join(["year", *(str(t.year) for t in QUARTERS)]),
            ",".join(["quarter", *(f"Q{t.quarter}" for t in QUARTERS)]),
            *across(QUARTERS),
        ],
        QUARTERS,
    ),
    "ranges of hours": (
        ["unit,a,b", *rows(HOURS, lambda t: f"{t:%d/%m/%Y %H:%M:%S} (CET) - {t + pd.Timedelta('1h'):%d/%m/%Y %H:%M}")],
        HOURS,
    ),
    "a day, and a range of hours": (["day,hours,a,b", *rows(HOURS, lambda t: f"{t:%F,%H:00} - {t:%H}:59")], HOURS),
    "ranges of days": (["week,a,b", *rows(ISO_WEEKS, lambda t: f"{t:%F} to {t + pd.Timedelta('6D'):%F}")], ISO_WEEKS),
    "ranges of months": (
        ["period,a,b", *rows(MONTHS, lambda t: f"{t:%b}-{t + pd.DateOffset(months=2):%b %Y}")],
        MONTHS,
    ),
    "fiscal years": (["FY,a,b", *rows(range(1995, 2020), lambda y: f"{y}-{(y + 1) % 100:02}")], range(1995, 2020)),
    "year and quarter": (["Year,Quarter,a,b", *rows(QUARTERS, lambda t: f"{t.year},{t.quarter}")], QUARTERS),
    "a year on its first row only": (
        [",,a,b", *rows(QUARTERS, lambda t: f"{str(t.year) * (t.quarter == 1)},Q{t.quarter}")],
        QUARTERS,
    ),
    "a thirteenth month": (
        ["year,period,a,b", *rows(MONTHS, lambda t: f"{t.year},M{t:%m}"), "2021,M13,1200,1200"],
        MONTHS,
    ),
    "German months, unnamed": (
        ["Index;;;", ";;a;b", ";;%;t", *rows(MONTHS, lambda t: f"{t.year};{GERMAN[t.month - 1]}", ";")],
        MONTHS,
    ),
    "month, day and year": (
        ["Month,Day,Year,a,b", *rows(ISO_WEEKS, lambda t: f"{t:%b},{t.day},{t.year}")],
        ISO_WEEKS,
    ),
    "numbers with a point": (["year,month,a,b", *rows(MONTHS, lambda t: f"{t.year}.0,{t.month}.0")], MONTHS),
    "day of the year": (["YEAR,DOY,a,b", *rows(ISO_WEEKS, lambda t: f"{t.year},{t.day_of_year}")], ISO_WEEKS),
    "ISO weeks": (["iso_year,iso_week,a,b", *rows(ISO_WEEKS, lambda t: f"{t:%G,%V}")], ISO_WEEKS),
    "weeks from Sunday": (["MMWR Year,MMWR Week,a,b", *rows(SUNDAY_WEEKS, sunday_week)], SUNDAY_WEEKS),
    "weeks under other names": (["rok,tyden,a,b", *rows(ISO_WEEKS, lambda t: f"{t:%G,%V}")], ISO_WEEKS),
    "sums below the rows": (["date,a,b", *rows(MONTHS, month), ",3600,3600"], MONTHS),
    "aligned text under sentences": (
        [
            "A star after a value says that it is an estimate, and a word that it is not final.",
            "yyyy  mm  a  b",
            "          degC  mm",
            *(row + "#  Provisional" * (i > 30) for i, row in enumerate(rows(MONTHS, lambda t: f"{t:%Y %m}", "  "))),
        ],
        MONTHS,
    ),
    "years of one series after another": (
        ["REF,name,VALUE", *(f"{2019 + i},{name},{VALUES[i, j]}" for j, name in enumerate("ab") for i in range(5))],
        range(2019, 2024),
    ),
    "months across, by region": (
        [
            ",".join(["region", "year", *calendar.month_abbr[1:], "Annual"]),
            *(
                ",".join([name, str(2019 + i), *map(str, VALUES[12 * i : 12 * i + 12, j]), "1200"])
                for j, name in enumerate("ab")
                for i in range(3)
            ),
        ],
        MONTHS,
    ),
    "keys, constants and rare marks": (
        [
            "date,site_no,OrderID,height,fog,gust,a,b",
            *rows(
                MONTHS,
                lambda t: f"{month(t)},0123,{t.value % 997},12,{'1' * (t.month % 2)},{str(t.year) * (t.month == 1)}",
            ),
        ],
        MONTHS,
    ),
}


@pytest.mark.parametrize(("lines", "times"), TABLES.values(), ids=TABLES)
def test_a_table_gives_its_series(read, lines, times):
    assert_holds(read(lines), times)


@pytest.mark.parametrize("form", ["{} p", "{} bep", "{}E", "{}*", "{} (r)", "{} [note 2]", "{}¹", "{} 1)", "r {}"])
def test_flags_are_dropped_from_values(read, capsys, form):
    lines = [f"{month(t)},{form.format(a)},{b}" for t, (a, b) in zip(MONTHS, VALUES, strict=False)]
    assert_holds(read(["date,a,b", *lines]), MONTHS)
    assert "without their flags" in capsys.readouterr().err


@pytest.mark.parametrize("mark", ["...", "…", ": c", "(D)", "[x]", "x", "F", "/", "Ice", "no data"])
def test_an_office_s_own_mark_is_missing(read, mark):
    lines = ["date,a,b", *rows(MONTHS, month), f"2022-01,{mark},5", f"2022-02,{mark},6"]
    assert read(lines)["a"].isna().tolist() == [False] * 36 + [True] * 2


@pytest.mark.parametrize("cell", ["12 k", "1.2M", "3 bn", "oops"])
def test_a_multiplier_or_a_slip_is_refused_with_a_flag_that_gets_through(read, cell):
    lines = ["date,a,b", *rows(MONTHS, month), f"2022-01,{cell},5"]
    with pytest.raises(ValueError, match=r"line 38.*--missing-code"):
        read(lines)
    if " " not in cell:
        assert np.isnan(read(lines, f"--missing-code {cell}")["a"].iloc[-1])


def test_a_fall_of_100_percent_that_many_series_share_is_no_code():
    changes = pd.DataFrame(RNG.normal(0, 40, (50, 6)).clip(-100))
    changes.iloc[:2] = -100.0
    changes[0] = changes[0].where(changes[0] == -100, changes[0].abs())
    assert missing_codes(changes[[0]]) == [-100] and missing_codes(changes) == []


def test_a_misspelt_month_is_named_with_its_line(read):
    with pytest.raises(ValueError, match="line 38: 'Janary'"):
        read(["year,month,a,b", *rows(MONTHS, lambda t: f"{t:%Y,%B}"), "2022,Janary,1,2"])


def test_a_slip_in_the_first_row_is_not_taken_for_a_line_of_facts(read):
    with pytest.raises(ValueError, match="line 2: 'about 5'"):
        read(["year,a", "1990,about 5", *(f"{1991 + i},{value}" for i, value in enumerate(VALUES[:30, 0]))])


def test_mixed_periods_and_left_out_columns_are_told(read, capsys):
    read(TABLES["years, then quarters"][0])
    assert "Took the 12 quarters" in capsys.readouterr().err
    read(TABLES["keys, constants and rare marks"][0])
    assert "'site_no', 'OrderID', 'height', 'fog', 'gust'" in capsys.readouterr().err


def orders(with_clock):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.uniform(0, 150, 700), unit="D").round("s")
    frame = pd.DataFrame({"InvoiceNo": range(700), "when": times if with_clock else times.normalize()})
    frame["product"] = RNG.choice(["rare", "tea", "milk"], 700, p=[0.04, 0.46, 0.5])
    return frame.assign(price=RNG.uniform(1, 3, 700).round(2), quantity=RNG.integers(1, 5, 700))


@pytest.mark.parametrize("with_clock", [False, True])
def test_orders_are_summed_by_day_and_absent_days_are_0(read, with_clock):
    frame = orders(with_clock)
    y = read(frame.to_csv(index=False).splitlines(), "--sum --absent zero")
    expected = frame.pivot_table("quantity", frame["when"].dt.normalize(), "product", "sum").asfreq("D")
    np.testing.assert_array_equal(y, expected.fillna(0).where(expected.ffill().notna()))


@pytest.mark.parametrize("with_clock", [False, True])
def test_orders_get_advice_that_leads_to_the_daily_sales(run, capsys, with_clock):
    orders(with_clock).to_csv("orders.csv", index=False)
    main(["forecast", "orders.csv", "--horizon", "2"])
    advice = capsys.readouterr().err
    assert "--sum" in advice and "--absent zero" in advice
    assert "--absent zero" in run("forecast orders.csv --horizon 2 --sum").err
    found = pd.DataFrame(json.loads(run("forecast orders.csv --horizon 2 --sum --absent zero --json").out)["next"])
    assert found.query("target == 'rare'")["center"].max() < 1  # it sells 0.47 a day, and 2.5 on the days that it does


def test_a_missing_value_stays_unknown_when_absent_days_are_0(read):
    lines = ["item,date,quantity", "a,2024-01-01,1", "a,2024-01-02,NA", "a,2024-01-05,2", "b,2024-01-02,3"]
    y = read(lines, "--id item --absent zero")
    np.testing.assert_array_equal(y.T, [[1, np.nan, 0, 0, 2], [np.nan, 3, 0, 0, 0]])


def test_years_that_repeat_are_not_advised_to_be_summed(run):
    Path("y.csv").write_text("\n".join(["year,a,b", *rows(MONTHS, lambda t: t.year)]))
    assert "--sum" not in run("forecast y.csv --horizon 1", 1).err
