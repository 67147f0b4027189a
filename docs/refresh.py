"""Run the worked jobs, and write their output and pictures into the manual. Usage: python docs/refresh.py"""

import contextlib
import io
import re
from pathlib import Path

import matplotlib

FOLDER = Path(__file__).resolve().parent
JOB = re.compile(r"(```python\n(.*?)```\n\n```text\n).*?```", re.S)


def main() -> None:
    page, names = FOLDER / "index.md", {}

    def with_output(job: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(job[2], names)
        return job[1] + re.sub(r" +\n", "\n", output.getvalue()) + "```"

    with contextlib.chdir(FOLDER), matplotlib.rc_context({"figure.figsize": (6.4, 3.6)}):
        page.write_text(JOB.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
