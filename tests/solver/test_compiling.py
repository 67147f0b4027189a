"""Each run of `cached_run` stands for a new process: it defines the functions again, over the same cache."""

import errno
import os
import re
from pathlib import Path

import numba
import numpy as np
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.solver.compiling import compiled

SOURCE = """
@compiled
def inner(x):
    return x * FACTOR

@compiled
def outer(x):
    return inner(x) + 1
"""


@pytest.fixture
def cached_run(tmp_path, monkeypatch):
    """Return a function that gives `outer(2.0)`, and whether its code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(SOURCE)

    def run(factor=3, source=SOURCE):
        names = {"__name__": "builtins", "compiled": compiled, "FACTOR": factor}
        exec(compile(source, tmp_path / "kernels.py", "exec"), names)
        return names["outer"](2.0), bool(names["outer"].stats.cache_hits)

    return run


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda content: content[:100], lambda _: np.random.default_rng(0).bytes(5000), flipped],
    ids=["empty", "truncated", "garbage", "one bit"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(damage, cached_run, tmp_path):
    cached_run()
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(damage(path.read_bytes()))
    assert cached_run() == (7, False)
    assert cached_run() == (7, True)


def test_one_function_s_code_cannot_pass_for_another_s(cached_run, tmp_path):
    cached_run()
    next(tmp_path.rglob("inner*")).replace(next(tmp_path.rglob("outer*")))
    assert cached_run() == (7, False)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS], ids=["full", "read-only"])
def test_a_cache_that_cannot_be_written_fails_no_call_and_keeps_no_part(code, cached_run, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    assert cached_run() == (7, False)
    assert [path for path in (tmp_path / "cache").rglob("*") if path.is_file()] == []


def test_versions_of_the_package_share_a_cache_though_only_a_callee_or_a_constant_differs(cached_run):
    for is_cached in (False, True):
        assert cached_run() == (7, is_cached)
        assert cached_run(factor=4) == (9, is_cached)
        assert cached_run(source=SOURCE.replace("x * FACTOR", "x - FACTOR")) == (0, is_cached)


def test_versions_of_numba_share_a_cache(cached_run, monkeypatch):
    cached_run()
    with monkeypatch.context() as patch:
        patch.setattr(numba, "__version__", "0.1")
        assert cached_run() == (7, False)
    assert cached_run() == (7, True)


def test_only_one_module_imports_numba():
    paths = Path(ce.__file__).parent.rglob("*.py")
    users = [path.name for path in paths if re.search(r"(import|from) numba", path.read_text(encoding="utf-8"))]
    assert users == ["compiling.py"]
