"""How the calibrated bands did on holdout truth."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arguments import Array
from ..geometry.claims import SCOPES
from ..geometry.regions import Regions, parts_of


def interval_score(truth: Array, lower: Array, upper: Array, level: float) -> Array:
    """Return the width plus a penalty for a miss (Gneiting and Raftery, 2007). The true quantiles minimise it."""
    return upper - lower + 2 / (1 - level) * ((lower - truth).clip(0) + (truth - upper).clip(0))


def measure_bands(regions: Regions, truth: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each scope's coverage, and a table in each series' own units."""
    parts = parts_of(regions)
    codes, names = regions.labels.get_level_values(-1).factorize()
    scopes = SCOPES if 1 < len(names) < len(codes) else ("all", "each")  # else "series" is one of the other two
    coverages, columns = {}, {}
    for scope in scopes:
        lower, upper = parts.band_ends(scope)
        inside = (lower <= truth) & (truth <= upper)
        groups = {"all": 0 * codes, "series": codes, "each": np.arange(len(codes))}[scope]
        coverages[scope] = np.mean([inside[:, groups == group].all(axis=1).mean() for group in np.unique(groups)])
        columns[f"width_{scope}"] = upper - lower
    columns["interval_score"] = interval_score(truth, lower, upper, parts.level)
    columns["center_error"] = np.abs(truth - parts.ellipsoids.center)
    columns["model_error"] = np.abs(truth - parts.prediction)
    by_target = pd.DataFrame({name: values.mean(axis=0) for name, values in columns.items()}).groupby(codes).mean()
    return pd.DataFrame({"coverage": coverages}).rename_axis("scope"), by_target.set_axis(names.rename(None))
