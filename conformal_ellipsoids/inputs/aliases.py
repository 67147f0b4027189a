"""The kinds of argument that public functions take, named for editors and type checkers."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import date
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class AnyFrame(Protocol):
    """A frame from pandas, polars, or another library that narwhals reads."""

    @property
    def columns(self) -> Any: ...


class Predictor(Protocol):
    """A trained model in the manner of scikit-learn."""

    def predict(self, *args: Any, **kwargs: Any) -> Any: ...


Table: TypeAlias = AnyFrame | pd.Series | ArrayLike
"""Rows of values. Frames are matched by label, and arrays by position."""

Outcomes: TypeAlias = Table | Mapping[Any, Any]
"""A table of outcomes, or one outcome as a mapping from targets."""

Start: TypeAlias = int | str | date | np.datetime64 | pd.Period
"""A row, by its position or its time."""

TargetKeys: TypeAlias = Hashable | Sequence[Hashable]
"""One target or several: labels, series over all their steps, (step, series) pairs, or positions."""

PerTarget: TypeAlias = float | ArrayLike | pd.Series | Mapping[Any, Any]
"""A number for every target, an array with one each, or a mapping from some of them."""

Prediction: TypeAlias = Table | Mapping[float, Any]
"""Point predictions, or a model's own quantiles: in columns named by their level, or as a mapping from levels."""

FocusSpec: TypeAlias = TargetKeys | Mapping[Any, PerTarget]
"""A subset of the targets, or a mapping from new names to the weights of sums."""

Shape: TypeAlias = Literal["auto", "dual_removal", "covariance"]
"""How the ellipsoid's shape is estimated."""

Missing: TypeAlias = Literal["raise", "drop"]
"""What an unknown value is: an error, or a value to do without."""

MissingInTime: TypeAlias = Literal["raise", "drop", "zero"]
"""The same for series, where an absent row may also mean 0."""

PointModel: TypeAlias = Predictor | Sequence[Predictor] | Callable[..., Any]
RegressionModel: TypeAlias = PointModel | Mapping[float, PointModel]
ForecastModel: TypeAlias = object
"""A fitted model from a supported library, a dict with one for each series, or a function (history, horizon)."""
