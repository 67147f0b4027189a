import ast
import subprocess
import sys
from pathlib import Path

import conformal_ellipsoids as ce

ROOT = Path(ce.__file__).parent
LAYERS = [
    {"arguments", "threads", "progress", "wrapping"},
    {"archive"},
    {"geometry"},
    {"solver"},
    {"conformal"},
    {"regression", "forecasting"},
    {"evaluation"},
    {"plot", "files"},
    {"cli"},
    {"__init__", "__main__"},
]


def imported_parts(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = package[: len(package) - node.level + 1]
            yield from ((*base, *(node.module or alias.name).split("."))[0] for alias in node.names)


def test_each_layer_imports_only_those_below_it():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    edges = {
        (path.relative_to(ROOT).parts[0].removesuffix(".py"), used)
        for path in ROOT.rglob("*.py")
        for used in imported_parts(path)
    }
    assert ("conformal", "solver") in edges
    assert [(user, used) for user, used in edges if user != used and height[used] >= height[user]] == []


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, conformal_ellipsoids; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {"cvxpy", "statsmodels", "mapie", "matplotlib", "numba"}


def test_the_public_names_stay():
    classes = {
        "Ellipsoid",
        "Regions",
        "EllipsoidCalibrator",
        "OnlineCalibrator",
        "EllipsoidRegressor",
        "EllipsoidForecaster",
        "PanelForecaster",
    }
    functions = {"enclosing_ellipsoid", "confidence_ellipsoid", "recover_subspace", "evaluate", "compare", "load"}
    assert set(ce.__all__) == classes | functions
    assert set(ce.plot.__all__) == {"calibration", "ellipse", "fan", "pairs", "removal_path", "rolling_coverage"}
    assert all(getattr(ce, name).__doc__ for name in ce.__all__)
