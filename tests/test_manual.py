"""The examples, and the Python in the README and the manual, now and as released, run as written."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
EXTRAS = {"darts", "sktime", "statsforecast", "mlforecast", "skforecast", "dask", "distributed", "polars", "chronos"}


def python_in(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)


def text_of(path):
    return (ROOT / path).read_text(encoding="utf-8")


def programs():
    """Return the blocks of each page by its name, in this manual and in that of the second release."""
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    found = {page.name: python_in(text_of(page)) for page in pages}
    for section in re.split(r"^## ", text_of("tests/released_programs_2.md"), flags=re.M)[1:]:
        name, blocks = section.split()[0], python_in(section)
        # A page that still begins with the released program runs it already.
        if found.get(f"{name}.md", [])[: len(blocks)] != blocks:
            found[f"released {name}"] = blocks
    return {name: blocks for name, blocks in found.items() if blocks}


PROGRAMS = programs()


@pytest.mark.parametrize("page", PROGRAMS)
def test_a_page_s_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in PROGRAMS[page]:
        for extra in EXTRAS.intersection(re.findall(r"^(?:from|import) (\w+)", block, re.M)):
            pytest.importorskip(extra)
        exec(compile(block, page, "exec"), names)
    plt.close("all")
    assert "ce" in names


@pytest.mark.parametrize("name", ["forecast", "regression"])
def test_an_example_prints_its_coverage(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert "Joint coverage" in capsys.readouterr().out


def test_the_reserve_falls_short_only_when_the_region_misses():
    found = runpy.run_path(str(ROOT / "examples" / "reserve.py"))
    assert not (found["short"] & found["regions"].contains(found["y_true"])).any()
    assert found["short"].mean() <= 0.1


def test_safety_stock_meets_its_service_level():
    pytest.importorskip("statsforecast")
    found = runpy.run_path(str(ROOT / "examples" / "safety_stock.py"))
    assert found["served"] == pytest.approx(0.95, abs=0.035)  # 300 products: 2.8 standard errors


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("program", python_in(text_of("tests/released_programs.md")), ids=lambda text: str(len(text)))
def test_a_program_of_the_first_release_still_gives_regions(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(program, names := {})
    plt.close("all")
    assert any(isinstance(value, names["ce"].Regions) for value in names.values())
