"""Our bands beside the usual ones, in the data's own units, for a reader of the report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..arguments import Array
from ..geometry.regions import parts_of
from ..inputs.long_table import SERIES
from .findings import Findings

JOINT, EACH = "All values at once", "Each value alone"


class Widths(NamedTuple):
    """The columns of `widths` and the index of `held` are (promise, method)."""

    widths: pd.DataFrame  # the mean, by series
    held: pd.Series
    by_series: pd.DataFrame  # of our joint bands: `coverage`, `n`, and the `largest_miss` in band widths


def measure_widths(findings: Findings, deviations: Array | None, own: Array | None) -> Widths:
    """The usual bands are the forecast ± z `deviations`, or else the model's `own` ends (2, n, d).

    Without deviations, the usual bands are given those of the very errors that test them.
    """
    regions, truth = findings._holdout.regions, findings._holdout.truth
    parts, (n, d) = parts_of(regions), truth.shape
    is_panel = parts.layout.is_panel
    rows = regions.index.get_level_values(SERIES) if is_panel else None
    codes, names = regions.labels.get_level_values(-1).factorize() if rows is None else rows.factorize()
    owners = np.broadcast_to(codes[:, None] if is_panel else codes, (n, d)).ravel()
    if deviations is None:
        squares = pd.DataFrame((truth - parts.prediction) ** 2).groupby(codes if is_panel else np.zeros(n))
        deviations = np.sqrt(squares.transform("mean").to_numpy())

    def normal(misses: float) -> tuple[Array, Array]:
        reach = ndtri(1 - misses / 2) * deviations
        lower, upper = parts.prediction - reach, parts.prediction + reach
        limits = parts.ellipsoids.limits
        return (lower, upper) if limits is None else (lower.clip(*limits), upper.clip(*limits))

    ends = {(JOINT, "these bands"): parts.band_ends("all")}
    if d > 1:
        ends[JOINT, "usual"] = normal((1 - parts.level) / d)
        ends[EACH, "these bands"] = parts.band_ends("each")
    ends[EACH if d > 1 else JOINT, "usual" if own is None else "model's own"] = (
        normal(1 - parts.level) if own is None else (own[0], own[1])
    )
    widths, held = {}, {}
    for name, (lower, upper) in ends.items():
        inside = (lower <= truth) & (truth <= upper)
        held[name] = inside.all(axis=1).mean() if name[0] == JOINT else inside.mean()
        widths[name] = np.bincount(owners, (upper - lower).ravel()) / np.bincount(owners)

    lower, upper = ends[JOINT, "these bands"]
    excess = np.maximum(lower - truth, truth - upper).clip(0) / np.maximum(upper - lower, 1e-300)
    cells = pd.Series(excess.ravel()).groupby([owners, np.arange(n).repeat(d)]).max().groupby(level=0)
    by_series = pd.DataFrame({"coverage": cells.agg(lambda each: (each == 0).mean()), "n": cells.size()})
    by_series["largest_miss"] = cells.max()
    return Widths(pd.DataFrame(widths, names), pd.Series(held), by_series.set_axis(names))
