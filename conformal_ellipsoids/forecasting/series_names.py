"""Match the user's series to those that the model was trained on."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from ..inputs.labels import Targets, match_labels
from ..inputs.series import SeriesRows
from .adapters.adapter import Adapter


def model_columns(adapter: Adapter, names: pd.Index) -> Array:
    """Return where each of the model's series stands among `names`."""
    positions = np.arange(len(names))
    trained = adapter.training.names
    if trained is None or len(trained) == len(names) == 1:
        return positions
    return positions[match_labels(names.map(str), pd.Index(trained).map(str), "y", "column")]


def adapter_for_series(adapter: Adapter, series: Targets) -> Adapter:
    """Return the adapter of these series alone, if they are some of a model's that can serve each on its own."""
    trained = adapter.training.names
    if not trained or not series.named:
        return adapter
    given = set(series.names.map(str))
    shared = [name for name in trained if str(name) in given]
    if len(series.names) == len(shared) < len(trained):
        return adapter.for_names(shared)
    return adapter


def series_for_model(series: SeriesRows, adapter: Adapter) -> SeriesRows:
    """Return the model's own series, in the order of y, and named after the model's if y has no names."""
    trained = adapter.training.names
    if series.targets.named or trained is None:
        keep = np.sort(model_columns(adapter, series.targets.names))
        return series._replace(values=series.values[:, keep], targets=series.targets.take(keep))
    if len(trained) != series.targets.dimension:
        raise ValueError(
            f"y has {counted(series.targets.dimension, 'column')} for the model's series {listing(trained)}. "
            "Give one each."
        )
    return series._replace(targets=Targets(pd.Index(trained)))
