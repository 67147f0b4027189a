import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import conformal_ellipsoids as ce

ROOT = Path(ce.__file__).parent
LAYERS = [
    {"arguments", "atomic", "caution", "threads", "progress", "savable"},
    {"inputs"},
    {"geometry"},
    {"solver"},
    {"conformal"},
    {"wrapping"},
    {"regression", "forecasting"},
    {"evaluation"},
    {"plot", "storage"},
    {"cli"},
    {"__init__", "__main__"},
]


def imported_modules(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = package[: len(package) - node.level + 1]
            yield from ((*base, *(node.module or alias.name).split(".")) for alias in node.names)


def test_each_layer_imports_only_those_below_it():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    edges = {
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), used)
        for path in ROOT.rglob("*.py")
        for used, *_ in imported_modules(path)
    }
    assert ("conformal", "solver") in edges
    assert [(user, used) for user, used in edges if user != used and height[used] >= height[user]] == []


def test_the_three_calibrators_share_only_what_stands_above_them():
    kinds = ("split", "online", "panel")
    for path in (ROOT / "conformal").rglob("*.py"):
        own = path.relative_to(ROOT / "conformal").parts[0]
        used = {target[1] for target in imported_modules(path) if target[0] == "conformal"}
        assert used.intersection(kinds) <= {own}, path


@pytest.mark.parametrize("layer", ["evaluation", "cli"])
def test_a_layer_that_shows_results_reads_no_private_attribute_of_another(layer):
    nodes = [node for path in (ROOT / layer).rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)}
    assert used - own - {"_replace", "_asdict"} == set()


def test_no_modules_import_each_other_in_a_circle():
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}
    graph = {name: set(imported_modules(path)) & set(modules) for name, path in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, conformal_ellipsoids; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {"cvxpy", "statsmodels", "mapie", "matplotlib", "numba"}


def test_forecasting_without_chronos_never_loads_torch():
    code = (
        "import sys, numpy as np, conformal_ellipsoids as ce; ce.PanelForecaster; "
        "model = ce.batched(lambda histories, horizon: [each[-1:] for each in histories]); "
        "ce.EllipsoidForecaster(model).conformalize(np.random.default_rng(0).normal(size=(60, 2)), 1); "
        "print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "chronos"}.intersection(loaded)


def test_the_public_names_stay():
    classes = {
        "Ellipsoid",
        "Regions",
        "EllipsoidCalibrator",
        "OnlineCalibrator",
        "EllipsoidRegressor",
        "EllipsoidForecaster",
        "PanelCalibrator",
        "PanelForecaster",
    }
    functions = {"enclosing_ellipsoid", "confidence_ellipsoid", "recover_subspace", "evaluate", "compare", "load"}
    functions |= {"coverage_score", "batched"}
    results = {"Backtest", "Report", "EnclosingFit", "ConfidenceFit", "SubspaceFit"}
    warnings = {"CoverageWarning", "InputWarning", "ModelWarning"}
    assert set(ce.__all__) == classes | functions | results | warnings
    assert set(ce.plot.__all__) == {"calibration", "ellipse", "fan", "pairs", "removal_path", "rolling_coverage"}
    assert all(getattr(ce, name).__doc__ for name in ce.__all__)


def test_it_runs_with_nowhere_to_write_numba_s_cache(tmp_path):
    """Root ignores permissions, so a file stands wherever a cache folder would go."""
    copy = shutil.copytree(ROOT, tmp_path / ROOT.name, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in copy.rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {"HOME": str(tmp_path / "home")}
    code = (
        "import numpy as np, conformal_ellipsoids as ce; "
        "square = np.tile([[1.0, 0], [-1, 0], [0, 1], [0, -1]], (500, 1)); "  # enough points for a compiled pass
        "print(ce.__file__, round(np.exp(ce.enclosing_ellipsoid(square).ellipsoid.log_volume), 3))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stdout.split() == [str(copy / "__init__.py"), "3.142"], done.stderr
