"""What a darts model is made of, and the names of what it reads."""

from __future__ import annotations

import re
from typing import Any, Literal

from darts.models.forecasting.forecasting_model import GlobalForecastingModel

Role = Literal["target", "past", "future"]

ENCODED = "darts_enc_"  # starts the names of the covariates that a model's encoders add
FEATURE_SUFFIXES = {"target": "target", "past": "pastcov", "future": "futcov"}


def members(model: Any) -> list[Any]:
    """Return the model and, for an ensemble, all the models within it."""
    found = [model]
    for member in getattr(model, "forecasting_models", []):
        found += members(member)
    return found


def is_local(model: Any) -> bool:
    """An ensemble has the class of a global model, whatever its members are."""
    return not all(isinstance(member, GlobalForecastingModel) for member in members(model))


def is_regression(model: Any) -> bool:
    """Return whether it is a regression on lags. Asked for one sample, those give their centre and not a draw."""
    return hasattr(model, "lagged_feature_names")


def draws_samples(model: Any) -> bool:
    """Return whether a forecast with one sample is a random draw, as that of a network with a likelihood is."""
    return model.supports_probabilistic_prediction and any(
        getattr(member, "likelihood", None) is not None and not is_regression(member) for member in members(model)
    )


def component_names(model: Any, role: Role) -> list[str] | None:
    """Return the user's "target", "past" or "future" columns in training order, if the model has kept their names.

    After training on a list of series, they are left only in the names of a regression's features.
    """
    for member in members(model):
        names = _own_component_names(member, role)
        if names:
            return [name for name in names if not name.startswith(ENCODED)]
    return None


def _own_component_names(model: Any, role: Role) -> list[str]:
    kept = getattr(model, "training_series" if role == "target" else f"{role}_covariate_series", None)
    if kept is not None:
        return list(kept.components)
    if not is_regression(model) or not model._fit_called:
        return []
    if role in model.component_lags:  # the features are then sorted by lag
        return list(model.component_lags[role])
    pattern = re.compile(rf"(.*)_{FEATURE_SUFFIXES[role]}_(?:lag|hrz)-?\d+", re.DOTALL)
    matches = map(pattern.fullmatch, [*model.lagged_label_names, *model.lagged_feature_names])
    return list(dict.fromkeys(match[1] for match in matches if match))


def are_numbered(names: list[str]) -> bool:
    """Return whether these are the names that darts gives to the columns of an array."""
    return bool(names) and names == [str(position) for position in range(len(names))]


def static_names(model: Any) -> tuple[str, ...]:
    """Return the static covariates that a model or its members read."""
    names: list[str] = []
    for member in members(model):
        if not member.uses_static_covariates:
            continue
        if getattr(member, "static_covariates", None) is not None:
            names += list(member.static_covariates.columns)
        else:
            features = getattr(member, "lagged_feature_names", None) or []
            names += [name.partition("_statcov")[0] for name in features if "_statcov" in name]
    return tuple(dict.fromkeys(names))
