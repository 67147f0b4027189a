"""Where calibration starts: at the user's `start`, or else where the model's training ended.

Both forecasters read `start` through `start_rows`, and refuse one among the training rows unless the model is refitted.
"""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from ..inputs.aliases import Start
from ..inputs.panel import Panel
from ..inputs.series import SeriesRows
from ..inputs.timeline import start_rows
from .adapters.adapter import Adapter, Training

FEW_ROWS = 12  # unseen ones, below which no calibration is possible
DEFAULT_REFITS = 200  # the most that a default start costs
DEFAULT_ORIGINS = 500  # for a pretrained model: enough for fifty misses at level 0.9
CONTEXT_SHARE = 0.25  # of the rows, which a pretrained model is left to read before its first origin by default
SINGLE_PRECISION = 1e-6  # the relative error of training rows that a model keeps as float32
TRAINING_DATA = "The model's training data"


def training_end(training: Training, series: SeriesRows, order: Array) -> int | None:
    """Return the position in the series of the first row after the model's training rows, if the model tells.

    `order` gives the columns of the model's series.
    """
    expected = training.rows
    if training.end is not None and series.indexed:
        is_row_number = isinstance(training.end, Integral)
        if is_row_number == (series.timeline.latest.dtype.kind in "iu"):
            expected = len(series.values) + series.timeline.step_after(training.end, TRAINING_DATA)
            if not is_row_number:
                return expected
    if expected is None or training.tail is None or training.tail.shape[1] != len(order):
        return expected
    # Row numbers prove little, since frames get sliced and renumbered, so look for the training rows themselves.
    found = _positions_after(training.tail, series.values[:, order])
    if expected in found or expected < len(training.tail):
        return expected
    if len(found) == 1:
        return int(found[0])
    return 0


def _positions_after(tail: Array, values: Array) -> Array:
    """Return the position just after each occurrence of the rows `tail` in `values`."""
    n_starts = max(0, len(values) - len(tail) + 1)
    matches = np.ones(n_starts, dtype=bool)
    for i, row in enumerate(tail):
        matches &= np.isclose(values[i : i + n_starts], row, rtol=SINGLE_PRECISION, atol=0).all(axis=1)
    return np.flatnonzero(matches) + len(tail)


def first_origin(
    start: Start | None,
    seen: int | None,
    series: SeriesRows,
    adapter: Adapter,
    period: int | None,
    stride: int,
    max_lead: int,
) -> int:
    """Return the position of the first row to forecast.

    `seen` is the model's `training_end`. With refits every `period` rows, it does not limit the start.
    """
    n = len(series.values)
    all_started = _first_row_of_all(series)
    if start is None:
        position = _default_origin(n, seen, adapter, period, stride, max_lead)
    else:
        position = int(start_rows(start, series.timeline, np.array([-n]), np.array([n]))[0])
    if seen is not None and position < seen and period is None:
        raise ValueError(
            f"start={start!r} is among the rows that the model was trained on, whose residuals are too small. Its "
            f"first unseen row is at position {seen}: start there, leave start out, or pass refit_every."
        )
    if not min(1, adapter.needs.min_history) <= position < n:
        raise _no_unseen_rows(start, n)
    if all_started == 0:
        return position
    # A series that starts late is filled backward, so an earlier origin would show the model the value to forecast.
    return max(position, all_started + max(1, adapter.needs.min_history))


def _first_row_of_all(series: SeriesRows) -> int:
    """Return the position by which every series has had a value."""
    is_missing = np.isnan(series.values)
    is_empty = is_missing.all(axis=0)
    if is_empty.any():
        raise ValueError(f"y has no value for the series {listing(series.targets.names[is_empty])}. Leave them out.")
    return int(is_missing.argmin(axis=0).max())


def _default_origin(n: int, seen: int | None, adapter: Adapter, period: int | None, stride: int, max_lead: int) -> int:
    if adapter.training.is_pretrained:
        return max(1, int(n * CONTEXT_SHARE), n - max_lead - DEFAULT_ORIGINS * stride)
    if period is not None and (seen is None or seen > n - FEW_ROWS):
        position = max(n // 2, n - max(DEFAULT_REFITS * period, FEW_ROWS))
        return min(position, seen or n)
    if seen is None:
        raise ValueError(
            "The model does not tell where its training ended. Pass start=, the position or the time of the first "
            "row that it has not seen."
        )
    return max(seen, adapter.needs.min_history)


def _no_unseen_rows(start: Start | None, n: int) -> ValueError:
    if start is None:
        return ValueError(
            "The model was trained on all of y, and calibration needs rows that it has not seen. Train it on "
            "fewer, or pass refit_every= to have copies trained on the way."
        )
    return ValueError(
        f"start={start!r} is not within the {n} rows of y. Calibration needs rows that the model has not seen, "
        "with some history before them."
    )


def first_panel_origins(start: Start | None, panel: Panel, training: Training, refits: bool) -> Array:
    """Return the first row of each series that may be forecast. With refits, what the model has seen does not count."""
    if start is None:
        return _default_panel_origins(panel, training, refits)
    seen = None
    if not refits and not training.is_pretrained:
        seen = _panel_training_ends(panel, training)
    rows = start_rows(start, panel.timeline, panel.firsts, panel.lengths).clip(0)
    if seen is None:
        return rows
    is_seen = rows < seen
    if training.ends is None and training.names is not None and len(training.names) == 1:
        is_seen &= panel.ids.map(str) == str(training.names[0])  # the other series are new to it
    if is_seen.any():
        raise ValueError(
            f"start={start!r} is among the rows that the model was trained on, for the series "
            f"{listing(panel.ids[is_seen])}. Start later, or leave start out."
        )
    return rows


def _default_panel_origins(panel: Panel, training: Training, refits: bool) -> Array:
    if refits:
        return panel.lengths // 2
    if training.is_pretrained:
        return (panel.lengths * CONTEXT_SHARE).astype(int)
    seen = _panel_training_ends(panel, training)
    if seen is None:
        raise ValueError(
            "The model does not tell where its training ended. Pass start=: a time, or a position within each series, "
            "such as -20 for the last 20 rows. For a function that was never trained, 0 will do."
        )
    return seen


def _panel_training_ends(panel: Panel, training: Training) -> Array | None:
    """Return each series' first row after the model's training rows, if the model tells."""
    if training.ends is not None and training.names is not None:
        positions = pd.Index(training.names).map(str).get_indexer(panel.ids.map(str))
        last_steps = panel.timeline.steps(training.ends, TRAINING_DATA)
        return np.where(positions >= 0, last_steps[positions] + 1 - panel.firsts, 0).clip(0)
    if training.end is not None:
        return (panel.timeline.step_after(training.end, TRAINING_DATA) - panel.firsts).clip(0)
    return None
