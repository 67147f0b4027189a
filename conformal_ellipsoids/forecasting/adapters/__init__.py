"""One route to rolling forecasts for each library, chosen from the model's type."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from ...arguments import listing
from .adapter import Adapter

# By the package of the model's class or of a base of it. Some build on scikit-learn, so that comes last.
MODULES = {
    "statsmodels": "for_statsmodels",
    "darts": "for_darts",
    "sktime": "for_sktime",
    "statsforecast": "for_statsforecast",
    "mlforecast": "for_mlforecast",
    "skforecast": "for_skforecast",
    "sklearn": "for_sklearn",
}


def _library_of(model: Any) -> str | None:
    packages = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    return next((name for name in MODULES if name in packages), None)


def adapt(model: Any, lags: int | None = None) -> Adapter:
    """Return the adapter for `model`, which it never changes."""
    if isinstance(model, Adapter):
        return model
    if isinstance(model, Mapping):
        from .for_mapping import MappingAdapter

        return MappingAdapter({name: adapt(each, lags) for name, each in model.items()})
    library = _library_of(model)
    if lags is not None and library != "sklearn":
        raise ValueError(
            f"lags is for a scikit-learn regressor, but the model is a {type(model).__name__}. Leave it out."
        )
    if library is not None:
        module = import_module(f"{__name__}.{MODULES[library]}")
        return module.adapt(model) if lags is None else module.adapt(model, lags)
    if callable(model) and not isinstance(model, type):
        from .for_function import FunctionAdapter

        return FunctionAdapter(model)
    raise ValueError(
        f"Cannot forecast with a {type(model).__name__}. Pass a fitted model from {', '.join(MODULES)}, a dict with "
        "one for each series, or a function (history, horizon) -> (horizon, k)."
    )


def adapt_for_panel(model: Any, lags: int | None) -> Adapter:
    adapter = adapt(model, lags)
    if not adapter.serves_panels:
        raise ValueError(
            "A panel needs a function (history, horizon), or a model from statsforecast, mlforecast, skforecast, "
            f"darts or sklearn; got {type(model).__name__}."
        )
    if adapter.covariates:
        raise ValueError(
            f"The model needs the covariates {listing(adapter.covariates)}, and panels take none. Train it "
            "without them."
        )
    if adapter.refusal:
        raise ValueError(f"{adapter.refusal}. Wrap it in a function (history, horizon) that fits it each time.")
    return adapter
