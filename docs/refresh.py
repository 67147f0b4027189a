"""Run the examples in the README and the manual, and write their output and pictures into them.

Usage: python docs/refresh.py [PAGE ...]

A `python` or a `console` block is an example, and a `text` block straight after it is its output. The examples of a
page share their variables and their folder. `tests/test_manual.py` runs them in the same way, and compares.
"""

import contextlib
import importlib.util
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

import conformal_ellipsoids as ce
from conformal_ellipsoids.cli.main import main as command

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"(?P<block>^```(?P<language>python|console)\n(?P<code>.*?)^```\n)(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.S | re.M,
)
OPTIONAL = {"chronos", "darts", "dask", "mlforecast", "polars", "prophet", "skforecast", "sktime", "statsforecast"}


def pages() -> list[Path]:
    """Return the pages that have an example."""
    every = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in every if EXAMPLE.search(page.read_text(encoding="utf-8"))]


def pictures_in(page: Path) -> list[Path]:
    """Return the pictures that a page shows from its own folder, which its examples must draw."""
    return [page.parent / name for name in re.findall(r"\]\(([\w-]+\.png)\)", page.read_text(encoding="utf-8"))]


def absent_libraries(code: str) -> list[str]:
    """Return the optional libraries that this code imports, and that are not installed."""
    imported = OPTIONAL.intersection(re.findall(r"^(?:from|import) (\w+)", code, re.M))
    return sorted(name for name in imported if importlib.util.find_spec(name) is None)


def run(example: re.Match[str], variables: dict[str, Any]) -> str:
    """Run an example in the current folder, and return what it prints. A warning of ours is an error."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as output,
        pd.option_context("display.width", 120, "display.max_columns", 20),
        plt.rc_context({"figure.figsize": (6.4, 3.8)}),
        warnings.catch_warnings(),
    ):
        if example["language"] == "console":
            with contextlib.redirect_stderr(output):
                run_commands(example["code"])
        else:
            for category in (ce.CoverageWarning, ce.InputWarning, ce.ModelWarning):
                warnings.simplefilter("error", category)
            exec(example["code"], variables)
    plt.close("all")
    return re.sub(r" +\n", "\n", output.getvalue())


def run_commands(lines: str) -> None:
    """Run each line, `conformal-ellipsoids ...` with an optional `| head -n COUNT`, in this process, which is quick."""
    for line in lines.splitlines():
        call, _, n_lines = line.partition(" | head -n ")
        program, *arguments = shlex.split(call)
        if program != "conformal-ellipsoids":
            raise ValueError(f"A console block cannot run {line!r}. Put it in an sh block, which is not run.")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            status = command(arguments)
        if status:
            raise RuntimeError(f"This command failed: {line}. Run it to see why.")
        printed = output.getvalue().splitlines(keepends=True)
        print("".join(printed[: int(n_lines)] if n_lines else printed), end="")


def refresh(page: Path) -> None:
    variables = {"__name__": "__main__"}

    def with_output(example: re.Match[str]) -> str:
        output = run(example, variables)
        if not output:
            return example["block"]
        return f"{example['block']}\n```text\n{output}```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
        for picture in pictures_in(page):
            shutil.copyfile(picture.name, picture)
    page.write_text(text, encoding="utf-8")


def main() -> int:
    """Refresh the pages that are named, or all. Return 1 if one was left out for want of a library."""
    plt.switch_backend("agg")
    status = 0
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        if absent := absent_libraries(page.read_text(encoding="utf-8")):
            print(f"Left out {page.relative_to(ROOT)}: install {', '.join(absent)}.")
            status = 1
        else:
            refresh(page)
            print(f"Refreshed {page.relative_to(ROOT)}.")
    return status


if __name__ == "__main__":
    sys.exit(main())
