"""Joint prediction regions: small ellipsoids with conformal coverage, around a model that you already have."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import savable

# Each name loads its module on first use, so that importing the package costs next to nothing.
_HOMES = {
    "Ellipsoid": "geometry.ellipsoid",
    "Regions": "geometry.regions",
    "enclosing_ellipsoid": "solver.enclosing",
    "confidence_ellipsoid": "solver.confidence",
    "recover_subspace": "solver.subspace",
    "EllipsoidCalibrator": "conformal.split.calibrator",
    "OnlineCalibrator": "conformal.online.calibrator",
    "PanelCalibrator": "conformal.panel.calibrator",
    "EllipsoidRegressor": "regression",
    "EllipsoidForecaster": "forecasting.forecaster",
    "PanelForecaster": "forecasting.panel_forecaster",
    "batched": "forecasting.batching",
    "coverage_score": "regression",
    "evaluate": "evaluation.coverage",
    "compare": "evaluation.comparison",
    "load": "storage.loading",
    "Backtest": "conformal.backtest",
    "Report": "evaluation.report",
    "EnclosingFit": "solver.enclosing",
    "ConfidenceFit": "solver.confidence",
    "SubspaceFit": "solver.subspace",
    "CoverageWarning": "caution",
    "InputWarning": "caution",
    "ModelWarning": "caution",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .caution import CoverageWarning as CoverageWarning
    from .caution import InputWarning as InputWarning
    from .caution import ModelWarning as ModelWarning
    from .conformal.backtest import Backtest as Backtest
    from .conformal.online.calibrator import OnlineCalibrator as OnlineCalibrator
    from .conformal.panel.calibrator import PanelCalibrator as PanelCalibrator
    from .conformal.split.calibrator import EllipsoidCalibrator as EllipsoidCalibrator
    from .evaluation.comparison import compare as compare
    from .evaluation.coverage import evaluate as evaluate
    from .evaluation.report import Report as Report
    from .forecasting.batching import batched as batched
    from .forecasting.forecaster import EllipsoidForecaster as EllipsoidForecaster
    from .forecasting.panel_forecaster import PanelForecaster as PanelForecaster
    from .geometry.ellipsoid import Ellipsoid as Ellipsoid
    from .geometry.regions import Regions as Regions
    from .regression import EllipsoidRegressor as EllipsoidRegressor
    from .regression import coverage_score as coverage_score
    from .solver.confidence import ConfidenceFit as ConfidenceFit
    from .solver.confidence import confidence_ellipsoid as confidence_ellipsoid
    from .solver.enclosing import EnclosingFit as EnclosingFit
    from .solver.enclosing import enclosing_ellipsoid as enclosing_ellipsoid
    from .solver.subspace import SubspaceFit as SubspaceFit
    from .solver.subspace import recover_subspace as recover_subspace
    from .storage.loading import load as load


def _write(estimator: Any, path: Any) -> None:
    from .storage.saving import save  # on first use, like the names above

    save(estimator, path)


savable.register_writer(_write)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("conformal-ellipsoids")
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
