"""Points for the solvers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arguments import Array, check_dimension
from .aliases import Table
from .frames import as_floats, as_pandas, check_finite
from .labels import Targets


def read_points(points: Table) -> tuple[Array, Targets]:
    """Return a user's points as a C-ordered array (n, d) that the kernels accept, with the columns' labels."""
    points = as_pandas(points)
    values = as_floats(points, "points")
    if values.ndim not in (1, 2) or 0 in values.shape:
        raise ValueError(f"points must have shape (n, d) with at least one row and column, got {values.shape}.")
    values = values.reshape(len(values), -1)
    check_dimension(values.shape[1])
    rows = points.index if isinstance(points, pd.DataFrame) else None
    check_finite(values, "points", rows)
    # Numba would compile every kernel again for a read-only array.
    return np.require(values, requirements=["C", "W", "A"]), Targets.of(points, "points")
