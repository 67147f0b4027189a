"""One route to rolling forecasts for each library, chosen from the model's type."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from ..batching import is_batched
from .adapter import Adapter
from .options import raise_if_refused
from .panel_adapter import PanelAdapter

# By the package of the model's class or of a base of it. Some build on scikit-learn, so that comes last.
MODULES = {
    "statsmodels": "for_statsmodels",
    "darts": "for_darts",
    "sktime": "for_sktime",
    "statsforecast": "for_statsforecast",
    "mlforecast": "for_mlforecast",
    "skforecast": "for_skforecast",
    "chronos": "for_chronos",
    "sklearn": "for_sklearn",
}


def _library_of(model: Any) -> str | None:
    packages = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    return next((name for name in MODULES if name in packages), None)


def adapt(model: Any, lags: int | None = None, forecast: str | None = None) -> Adapter:
    """Return the adapter for `model`, which it never changes."""
    if isinstance(model, Adapter):
        return model
    if isinstance(model, Mapping):
        from .for_mapping import MappingAdapter

        return MappingAdapter({name: adapt(each, lags, forecast) for name, each in model.items()})
    library = _library_of(model)
    if lags is not None and library != "sklearn":
        raise ValueError(
            f"lags is for a scikit-learn regressor, but the model is a {type(model).__name__}. Leave it out."
        )
    if forecast is not None and library not in ("statsforecast", "mlforecast"):
        raise ValueError(f"forecast chooses among several models, but a {type(model).__name__} is one. Leave it out.")
    if library is not None:
        options = {"lags": lags, "forecast": forecast}
        module = import_module(f"{__name__}.{MODULES[library]}")
        return module.adapt(model, **{name: value for name, value in options.items() if value is not None})
    if is_batched(model):
        from .for_batches import BatchedFunctionAdapter

        return BatchedFunctionAdapter(model)
    if callable(model) and not isinstance(model, type):
        from .for_function import FunctionAdapter

        return FunctionAdapter(model)
    raise ValueError(
        f"Cannot forecast with a {type(model).__name__}. Pass a fitted model from {', '.join(MODULES)}, a dict with "
        "one for each series, or a function (history, horizon) -> (horizon, k)."
    )


def adapt_for_panel(model: Any, lags: int | None, forecast: str | None, refits: bool) -> PanelAdapter:
    adapter = adapt(model, lags, forecast)
    if not isinstance(adapter, PanelAdapter):
        raise ValueError(
            "A panel needs a function (history, horizon), or a model from statsforecast, mlforecast, skforecast, "
            f"darts, chronos or sklearn; got {type(model).__name__}."
        )
    if not refits:
        raise_if_refused(adapter)
    return adapter
