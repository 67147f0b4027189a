import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from conformal_ellipsoids.cli.files import sources
from conformal_ellipsoids.cli.files.sources import Reading
from conformal_ellipsoids.cli.files.tables import Table
from conformal_ellipsoids.cli.files.writing import write_table

FRAME = pd.DataFrame(
    {
        "date": pd.date_range("2024-01-11", periods=4),
        "café": [1234.5, -2.25, 1e6, 0.125],
        "load": [1.234, 2.5, np.nan, 7],
    }
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", CLEAN)


def with_dates(form):
    return FRAME.to_csv(index=False, date_format=form)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1000000.0", '"1,000,000"'),
    "European thousands": FRAME.to_csv(index=False, sep=";", decimal=",")
    .replace("1234,5", "1.234,5")
    .replace("1000000,0", "1\u00a0000\u00a0000"),
    "accounting": CLEAN.replace("-2.25", "($2.25)").replace("0.125", "12.5%"),
    "title and empty rows": "Sales, by day\n\nQ1 2024,,\n"
    + CLEAN.replace("\n2024-01-13", "\n,,\n\n2024-01-13")
    + "\nSource: us\n",
    "total row": CLEAN + "Total,1001232.375,10.734\n",
    "comments": "# exported\n" + CLEAN,
    "names twice": CLEAN.replace("2024-01-13", "date,café,load\n2024-01-13"),
    "spaces and case": CLEAN.replace(",", " , ").upper(),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "aligned text": FRAME.to_string(index=False),
    "day first": with_dates("%d.%m.%Y"),
    "month first": with_dates("%m/%d/%y"),
    "month names": with_dates("%B %d, %Y"),
    "short month names": with_dates("%d-%b-%y"),
    "compact dates": with_dates("%Y%m%d"),
    "spreadsheet days": FRAME.assign(date=range(45302, 45306)).to_csv(index=False),
    "units line": CLEAN.replace("load\n", "load\n,EUR,MW\n"),
    "full-width digits": CLEAN.replace("-2.25", "\uff0d\uff12.\uff12\uff15"),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": saved(zipped),
    "Parquet": saved(FRAME.set_index("date").to_parquet),
    "Excel": saved(lambda buffer: FRAME.to_excel(buffer, index=False, startrow=2, startcol=1)),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table.read(str(tmp_path / "file"), Reading(**options))

    return read


def everything(table):
    return [table.times(name) if table.kind(name) == "date" else table.numbers(name) for name in table.cells]


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, content):
    table = read(content)
    assert len(table.cells) == 3 and list(table.times(table.column("date"))) == list(FRAME["date"])
    for name in ("café", "load"):
        np.testing.assert_array_equal(table.numbers(table.column(name)), FRAME[name])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2023Q4", "2024-Q1"], ["2023-10-01", "2024-01-01"]),
        (["Dec-23", "Jan 2024"], ["2023-12-01", "2024-01-01"]),
        (["2023M12", "01/2024"], ["2023-12-01", "2024-01-01"]),
        (["13/01/2024 1:30 PM", "02/01/2024 00:00"], ["2024-01-13 13:30", "2024-01-02"]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], ["2024-03-31T00:00Z", "2024-03-31T01:00Z"]),
    ],
)
def test_other_spellings_of_time(read, cells, expected):
    assert list(read(f"when,y\n{cells[0]},1\n{cells[1]},2\n").times("when")) == list(map(pd.Timestamp, expected))


def test_a_lone_column_may_have_decimal_commas(read):
    np.testing.assert_array_equal(read("load\n1,5\n2,25\n3,0\n").numbers("load"), [1.5, 2.25, 3])


def test_what_is_ambiguous_names_the_flag_that_settles_it(read):
    dates, numbers = "ds,y\n01/02/2024,1\n01/03/2024,2\n", "t;y\n1;1.234\n2;2.500\n"
    with pytest.raises(ValueError, match=r"'01/02/2024'.*--date-order"):
        everything(read(dates))
    with pytest.raises(ValueError, match=r"'1.234'.*--decimal"):
        everything(read(numbers))
    assert [read(dates, date_order=order).times("ds")[0].month for order in ("dmy", "mdy")] == [2, 1]
    assert [read(numbers, decimal=mark).numbers("y")[0] for mark in ".,"] == [1.234, 1234]


def test_a_guessed_code_page_is_announced_and_can_be_named(read):
    notes, content = [], "t,Łódź\n1,2\n".encode("cp1250")
    read(content, notify=notes.append)
    assert "--encoding" in notes[0] and list(read(content, encoding="cp1250").cells) == ["t", "Łódź"]


def test_several_sheets_need_a_choice(read):
    def write(buffer):
        with pd.ExcelWriter(buffer) as writer:
            for i, name in enumerate(["north", "south"]):
                pd.DataFrame({"t": range(9), "y": i}).to_excel(writer, sheet_name=name, index=False)

    with pytest.raises(ValueError, match=r"'north', 'south'.*--sheet"):
        read(saved(write))
    assert read(saved(write), sheet="south").numbers("y").sum() == 9


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", "12x4"), "line 2: '12x4' in the column 'café' is not a number"),
        (CLEAN.replace("-2.25", '"2,25"'), "line 3: '2,25'"),
        (CLEAN.replace("2024-01-12", "2024-13-01"), "line 3: '2024-13-01' .* is not a date"),
        (CLEAN.replace("-2.25", "2,25"), "line 3: 4 cells under 3 column names"),
        (CLEAN.replace("load", "café"), "two columns named 'café'"),
        (CLEAN.partition("\n")[2], "no column names"),
        ("", "no rows of data"),
        ("date,load\n", "no rows of data"),
        (b"\x89PNG\r\n\x1a\n\x00\x01" * 9, "not a table"),
        (CLEAN.replace("2024-01-12", "2924-01-12"), "line 3: '2924-01-12'"),
        (FORMS["zip"].replace(b",-2.25", b"-2.25"), "damaged"),
        (FORMS["gzip"][:-9], "damaged"),
        (FORMS["Parquet"][:-9], "damaged"),
        (FORMS["Excel"][:-99], "damaged"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_nothing_is_silently_misread(read, content, message):
    with pytest.raises(ValueError, match=message):
        everything(read(content))


@pytest.mark.parametrize("content", [gzip.compress(b"1,2\n" * 10**5), FORMS["Excel"]], ids=["gzip", "Excel"])
def test_the_size_limit_is_for_the_unpacked_file(read, monkeypatch, content):
    monkeypatch.setattr(sources, "MAX_BYTES", len(content) + 1)
    with pytest.raises(ValueError, match="once unpacked"):
        read(content)


def test_written_text_is_no_formula(tmp_path):
    frame = pd.DataFrame({"target": ["=1+1", "@x", "plain"], "lower": [-1.5, 2, 3]})
    write_table(frame, str(tmp_path / "bands.csv"))
    write_table(frame, str(tmp_path / "bands.xlsx"))
    assert (tmp_path / "bands.csv").read_text().splitlines()[1:] == ["'=1+1,-1.5", "'@x,2.0", "plain,3.0"]
    cell = openpyxl.load_workbook(tmp_path / "bands.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_the_cell_limit_counts_the_last_cell_of_each_line(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_CELLS", 150)
    with pytest.raises(ValueError, match="150 cells"):
        read("a,b\n" + "1,2\n" * 100)


def test_damaged_bytes_give_a_table_or_a_plain_error(read):
    rng, outcomes = np.random.default_rng(0), set()
    tsf = "@attribute series_name string\n@attribute start_timestamp date\n@frequency daily\n@data\n"
    tsf += "A:2020-01-01 00-00-00:1,?,3"
    for content in [*FORMS.values(), tsf] * 8:
        data = bytearray(content if isinstance(content, bytes) else content.encode())
        for at in rng.integers(len(data), size=3):
            data[at : at + rng.integers(3)] = rng.choice([b",", b"\n", b'"', b"#", b"<", b"", b"9", b":", b"@"])
        try:
            outcomes.add(bool(everything(read(bytes(data)))))
        except ValueError:
            outcomes.add(None)
    assert {True, None} <= outcomes
