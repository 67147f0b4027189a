"""Put the parts of a panel together again, as if one calibration had held all their series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ....arguments import Array
from ....inputs.panel import Panel
from ....inputs.panel_covariates import SPAN, PanelCovariates
from ..state import PanelState


def joined_states(states: Sequence[PanelState]) -> PanelState:
    """Return the first state with the series of the others, which are all different, and their groups."""
    first = states[0]
    groups, group_names = _joined_codes([each.groups for each in states], [each.group_names for each in states])

    groupings = [each.totals.groupings for each in states]
    codes = np.concatenate([each.codes for each in groupings])
    values = []
    for column in range(codes.shape[1]):
        own_codes = [each.codes[:, column] for each in groupings]
        codes[:, column], labels = _joined_codes(own_codes, [each.values[column] for each in groupings])
        values.append(labels)

    state = replace(
        first,
        panel=_joined_panels([each.panel for each in states]),
        groups=groups,
        group_names=group_names,
        last_origins=np.concatenate([each.last_origins for each in states]),
    )
    return state.with_groupings(replace(groupings[0], codes=codes, values=values))


def joined_covariates(parts: Sequence[PanelCovariates | None], n_series: Sequence[int]) -> PanelCovariates | None:
    """Return the covariates of parts that have so many series each."""
    first_series = np.cumsum([0, *n_series[:-1]])
    present = [(part, first) for part, first in zip(parts, first_series, strict=True) if part is not None]
    if not present:
        return None
    keys = np.concatenate([part.keys + SPAN * first for part, first in present])
    table = pd.concat([part.table for part, _ in present], ignore_index=True)
    categorical = present[0][0].table.select_dtypes("category").columns
    return PanelCovariates(keys, table.astype(dict.fromkeys(categorical, "category")))


def _joined_panels(panels: Sequence[Panel]) -> Panel:
    lengths = np.concatenate([each.lengths for each in panels])
    return replace(
        panels[0],
        ids=panels[0].ids.append([each.ids for each in panels[1:]]),
        offsets=np.r_[0, lengths.cumsum()],
        firsts=np.concatenate([each.firsts for each in panels]),
        values=np.concatenate([each.values for each in panels]),
    )


def _joined_codes(codes: Sequence[Array], labels: Sequence[pd.Index]) -> tuple[Array, pd.Index]:
    """Return all parts' codes as positions in one index of labels. The code -1, for no label, stays."""
    joined = pd.Index([label for each in labels for label in each]).unique()
    recoded = [np.r_[joined.get_indexer(own_labels), -1][own] for own, own_labels in zip(codes, labels, strict=True)]
    return np.concatenate(recoded), joined
