"""The README and the manual show what their examples print, and the programs of released manuals still run."""

import contextlib
import functools
import re
import runpy
import tempfile
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import conformal_ellipsoids as ce

ROOT = Path(__file__).parents[1]
manual = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "refresh.py")))
PAGES = [page.relative_to(ROOT).as_posix() for page in manual.pages()]

# A number stands alone. The digits of a date, or of a name such as 2009Q4 or M100, are part of a word.
NUMBER = re.compile(r"(?<![\w.-])(-?\d+(?:\.\d+)?)(?![\w-]|\.\d)")
RELATIVE_TOLERANCE = 0.01


def text_of(path):
    return (ROOT / path).read_text(encoding="utf-8")


def is_close(shown, printed):
    """Allow 1%, or one in the last decimal, since versions of the numerical libraries round differently."""
    decimals = max(len(number.partition(".")[2]) for number in (shown, printed))
    last_decimal = 1.001 * 10**-decimals if decimals else 0
    return float(printed) == pytest.approx(float(shown), rel=RELATIVE_TOLERANCE, abs=last_decimal)


def agree(shown, printed):
    """Tell whether two outputs have the same words, spaces apart, and close numbers."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    return all(is_close(*pair) for pair in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True))


def skip_if_absent(code):
    if absent := manual.absent_libraries(code):
        pytest.skip(f"needs {', '.join(absent)}")


@functools.cache
def variables_of(page):
    """Run a page, check its outputs and its pictures, and return its variables."""
    variables = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in manual.EXAMPLE.finditer(text_of(page)):
            skip_if_absent(example["code"])
            shown, printed = example["output"] or "", manual.run(example, variables)
            assert agree(shown, printed), f"{page} shows\n{shown}but prints\n{printed}Run python docs/refresh.py {page}"
        for picture in manual.pictures_in(ROOT / page):
            assert plt.imread(picture.name).shape == plt.imread(picture).shape
    return variables


@pytest.mark.parametrize("page", PAGES)
def test_a_page_shows_what_its_examples_print_and_draw(page):
    variables_of(page)
    assert any(example["output"] for example in manual.EXAMPLE.finditer(text_of(page)))


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("M100 2016-01-01  held 0.90 of 2138.0 in 12.", True),
        ("M100   2016-01-01 held 0.91 of 2150.0 in 12.", True),
        ("M100 2016-01-01  held 0.92 of 2138.0 in 12.", False),
        ("M100 2016-01-01  held -0.90 of 2138.0 in 12.", False),
        ("M100 2016-01-01  held 0.90 of 2170.0 in 12.", False),
        ("M100 2016-01-01  held 0.90 of 2138.0 in 13.", False),
        ("M100 2017-01-01  held 0.90 of 2138.0 in 12.", False),
        ("M101 2016-01-01  held 0.90 of 2138.0 in 12.", False),
        ("M100 2016-01-01  lost 0.90 of 2138.0 in 12.", False),
        ("M100 2016-01-01  held NaN of 2138.0 in 12.", False),
        ("", False),
    ],
)
def test_outputs_agree_only_in_the_same_words_and_close_numbers(printed, expected):
    assert agree("M100 2016-01-01  held 0.90 of 2138.0 in 12.", printed) == expected


def test_the_readme_opens_with_the_figures_that_its_example_measures():
    measured = variables_of("README.md")["test"]
    pointwise, bonferroni, ours = measured.loc[
        ["MAPIE, per target", "MAPIE, Bonferroni", "conformal bands"], "coverage"
    ]
    width = measured.loc["MAPIE, Bonferroni", "relative_width"]
    stated = re.findall(r"\*\*([\d.]+%?)\*\*", text_of("README.md"))
    assert stated == [f"{pointwise:.0%}", f"{bonferroni:.0%}", f"{width:.2f}", f"{ours:.0%}"]
    assert ours == pytest.approx(0.9, abs=0.03)


def test_the_readme_links_every_page():
    pages = {page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")}
    assert set(re.findall(r"\]\((docs/[\w/-]+\.md)", text_of("README.md"))) == pages


def test_the_reserve_falls_short_only_when_the_region_misses():
    found = variables_of("docs/recipes/robust-plan.md")
    assert not (found["short"] & found["regions"].contains(found["y_true"])).any()
    assert found["short"].mean() <= 0.1


def test_safety_stock_meets_its_service_level_and_the_newsvendor_gains():
    found = variables_of("docs/recipes/stock.md")
    assert found["served"] == pytest.approx(0.95, abs=0.035)  # 300 products: 2.8 standard errors
    assert found["profits"]["the quantile"] > found["profits"]["the forecast"]


def test_a_frozen_ellipsoid_finds_the_glitches_that_the_default_and_the_bands_miss():
    found = variables_of("docs/recipes/monitoring.md")
    share = {name: alarm[found["is_glitch"]].mean() for name, alarm in found["alarms"].items()}
    assert share["frozen"] >= 0.8 > max(share["default"], share["frozen, bands only"])
    assert found["alarms"]["frozen"][~found["is_glitch"]].mean() <= 0.025


def python_in(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)


def released_programs():
    """Return the blocks of each program by name. A program of the first release is one block."""
    found = {f"first-{i}": [block] for i, block in enumerate(python_in(text_of("tests/released_programs.md")))}
    for section in re.split(r"^## ", text_of("tests/released_programs_2.md"), flags=re.M)[1:]:
        found[f"second-{section.split()[0]}"] = python_in(section)
    return found


RELEASED = released_programs()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", RELEASED)
def test_a_released_program_still_gives_regions(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    for block in RELEASED[name]:
        skip_if_absent(block)
        exec(compile(block, name, "exec"), variables)
    plt.close("all")
    if name == "second-solvers":  # it encloses points, and predicts nothing
        assert variables["fit"].basis.shape == (4, 2)
        return
    results = [value for value in variables.values() if isinstance(value, ce.Regions)]
    assert results
    for regions in results:
        lower, upper = regions.bounds()
        assert np.isfinite(upper - lower).all() and (lower < upper).all()
