"""Categorical covariates, which must stay categorical, with the same codes, as rows are added."""

from __future__ import annotations

import pandas as pd


def with_categories_of(table: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with the categorical types of `earlier`. Categories that are new come last.

    pandas turns a column into objects when it joins rows whose categories differ, and a model may read the codes.
    """
    table = table.copy(deep=False)
    for name, dtype in earlier.dtypes.items():
        if not isinstance(dtype, pd.CategoricalDtype) or name not in table:
            continue
        values = pd.Index(table[name].dropna().unique().tolist())
        categories = dtype.categories
        new = values[~values.isin(categories)]
        if len(new):
            categories = categories.append(new)
        table[name] = pd.Categorical(table[name], categories, ordered=dtype.ordered)
    return table
