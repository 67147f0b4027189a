"""Each run of `cached_run` stands for a new process: it defines the functions again, over the same cache."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.solver import compiling
from conformal_ellipsoids.solver.compiling import compiled, compiled_when_busy, subroutine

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
        names = {"__name__": "builtins", "compiled": compiled, "subroutine": subroutine, "FACTOR": factor}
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


def test_a_changed_subroutine_is_compiled_again(cached_run):
    source = SOURCE.replace("@compiled", "@subroutine", 1)
    assert cached_run(source=source) == (7, False)
    assert cached_run(source=source) == (7, True)
    assert cached_run(source=source.replace("x * FACTOR", "x - FACTOR")) == (0, False)


def test_a_loop_is_compiled_only_once_its_work_would_have_paid_for_that(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    loop = compiled_when_busy(lambda x: 0.4 * compiling.INTERPRETED_LINES)(lambda x: 1 / x)
    for n_files in (0, 0, 1):
        assert loop(4.0) == 0.25
        assert len(list(tmp_path.rglob("*.nbc"))) == n_files


def test_a_loop_on_which_python_raises_gives_what_the_compiled_one_does(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled_when_busy(lambda x: 1)(lambda x: 1 / x)(0.0) == np.inf


SHORT_JOBS = """
import hashlib, sys, numpy as np, pandas as pd, conformal_ellipsoids as ce
from conformal_ellipsoids.solver import compiling

compiling.INTERPRETED_LINES *= int(sys.argv[1])
rng = np.random.default_rng(0)
y = rng.standard_t(2, size=(200, 3)).cumsum(axis=0)
y[:, 2] = rng.poisson(0.3, 200)
y[50:150:7, 0] = np.nan
last_value = lambda past, horizon: np.repeat(np.asarray(past)[-1:], horizon, axis=0)
joint = ce.EllipsoidForecaster(last_value, 3, missing="drop", random_state=0).conformalize(y[:170], 10)
long = pd.DataFrame({"unique_id": np.arange(30).repeat(20), "ds": [*range(20)] * 30, "y": y.T.ravel()})
panel = ce.PanelForecaster(last_value, 2, missing="drop", random_state=0).conformalize(long, -6)
for regions in (joint.backtest(y[170:]).regions, panel.predict_region()):
    print(hashlib.sha256(regions.size.tobytes() + regions.bands("each")["upper"].to_numpy().tobytes()).hexdigest())
"""


def test_a_short_job_compiles_nothing_and_gives_the_bits_that_compiled_code_does(tmp_path):
    def run(interprets, **env):
        command = [sys.executable, "-c", SHORT_JOBS, str(int(interprets))]
        return subprocess.run(command, env=os.environ | env, capture_output=True, text=True, check=True).stdout

    interpreted = run(True, NUMBA_CACHE_DIR=str(tmp_path))
    assert list(tmp_path.rglob("*.nbc")) == []
    assert len(interpreted.split()) == 2
    assert run(False) == interpreted


def test_versions_of_numba_share_a_cache(cached_run, monkeypatch):
    cached_run()
    with monkeypatch.context() as patch:
        patch.setattr(numba, "__version__", "0.1")
        assert cached_run() == (7, False)
    assert cached_run() == (7, True)


def test_only_the_decorators_and_their_cache_import_numba():
    paths = Path(ce.__file__).parent.rglob("*.py")
    users = [path.name for path in paths if re.search(r"(import|from) numba", path.read_text(encoding="utf-8"))]
    assert sorted(users) == ["code_cache.py", "compiling.py"]
