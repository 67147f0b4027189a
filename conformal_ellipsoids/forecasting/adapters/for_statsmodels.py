"""statsmodels results: VAR, VECM, state-space models, ETS, Holt-Winters and AutoReg."""

from __future__ import annotations

from typing import Any

from .adapter import Adapter
from .statsmodels_autoregressions import AutoRegAdapter, VarAdapter, VecmAdapter
from .statsmodels_results import quiet_options
from .statsmodels_smoothing import EtsAdapter, HoltWintersAdapter
from .statsmodels_state_space import StateSpaceAdapter

# By the name of the model's class, or of a base of it.
ADAPTERS = {
    "VAR": VarAdapter,
    "VECM": VecmAdapter,
    "MLEModel": StateSpaceAdapter,
    "ETSModel": EtsAdapter,
    "ExponentialSmoothing": HoltWintersAdapter,
    "AutoReg": AutoRegAdapter,
}

UNSUPPORTED = {"DynamicFactorMQ", "ARDL"}  # they derive from those, but take their data in another form


def adapt(results: Any) -> Adapter:
    """Return the adapter for a model's results."""
    is_fitted = hasattr(results, "params") or hasattr(results, "y_all")
    model = results.model if is_fitted else results
    classes = {base.__name__ for base in type(model).__mro__}
    adapters = [adapter for name, adapter in ADAPTERS.items() if name in classes]
    if not adapters or classes & UNSUPPORTED:
        raise ValueError(
            f"There is no adapter for statsmodels' {type(model).__name__}. Wrap it in a function "
            "(history, horizon) -> (horizon, k)."
        )
    if not is_fitted:  # an unfitted model holds its rows, so it counts as fitted on them with its defaults
        results = model.fit(**quiet_options(model))
    return adapters[0](results)
