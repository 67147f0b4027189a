"""How the calibrated bands did on holdout truth."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arguments import Array
from ..geometry.claims import SCOPES, groups_of
from ..geometry.regions import Regions, parts_of


def interval_score(truth: Array, lower: Array, upper: Array, level: float) -> Array:
    """Return the width plus a penalty for a miss (Gneiting and Raftery, 2007). The true quantiles minimise it."""
    return upper - lower + 2 / (1 - level) * ((lower - truth).clip(0) + (truth - upper).clip(0))


def within(truth: Array, lower: Array, upper: Array) -> Array:
    """Return whether each value lies in its interval. The ends are inside."""
    return (lower <= truth) & (truth <= upper)


def measure_bands(regions: Regions, truth: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the coverage of each scope, and a table of widths and errors in each series' own units."""
    parts = parts_of(regions)
    codes, names = regions.labels.get_level_values(-1).factorize()
    coverages = {}
    columns = {}
    for scope in SCOPES:
        if scope == "series" and not 1 < len(names) < len(codes):  # it is then one of the other two
            continue
        lower, upper = parts.band_ends(scope)
        coverages[scope] = _joint_coverage(within(truth, lower, upper), groups_of(parts.layout.targets, scope))
        columns[f"width_{scope}"] = upper - lower
    columns["interval_score"] = interval_score(truth, lower, upper, parts.level)  # of the last scope, "each"
    columns["center_error"] = np.abs(truth - parts.ellipsoids.center)
    columns["model_error"] = np.abs(truth - parts.prediction)
    by_target = pd.DataFrame({name: values.mean(axis=0) for name, values in columns.items()})
    by_series = by_target.groupby(codes).mean().set_axis(names.rename(None))
    return pd.DataFrame({"coverage": coverages}).rename_axis("scope"), by_series


def _joint_coverage(inside: Array, groups: Array) -> float:
    """Return how often all targets of a group are inside together, as a mean over the groups."""
    return float(np.mean([inside[:, groups == group].all(axis=1).mean() for group in np.unique(groups)]))
