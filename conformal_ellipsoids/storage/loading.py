"""Open what `save` wrote."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from ..inputs.aliases import ForecastModel
from . import archive, version1, version2
from .kinds import KINDS, Kind
from .values import Section

if TYPE_CHECKING:
    from ..conformal.online.calibrator import OnlineCalibrator
    from ..conformal.panel.calibrator import PanelCalibrator
    from ..conformal.split.calibrator import EllipsoidCalibrator
    from ..forecasting.forecaster import EllipsoidForecaster
    from ..forecasting.panel_forecaster import PanelForecaster
    from ..regression import EllipsoidRegressor


@overload
def load(path: str | os.PathLike[str]) -> EllipsoidCalibrator | OnlineCalibrator | PanelCalibrator: ...
@overload
def load(
    path: str | os.PathLike[str], model: ForecastModel
) -> EllipsoidRegressor | EllipsoidForecaster | PanelForecaster: ...
def load(path: str | os.PathLike[str], model: ForecastModel = None) -> Any:
    """Return the calibrator or wrapper that `save` wrote to `path`, ready to go on where it stopped.

    The file holds only arrays and JSON, so loading runs no code from it.

    Args:
        path: The file.
        model: For a wrapper, the trained model that it was calibrated with: its `estimator_` or `model_` if the
            wrapper did the training. Another model voids the coverage.
    """
    name = os.fspath(path)
    with Path(path).expanduser().open("rb") as file:
        try:
            version, kind, content = archive.read(file, name)
            estimator = restore(KINDS[kind], _migrated(version, kind, content), model)
        except archive.Unopenable:
            raise
        except Exception as error:  # a damaged zip or document can fail in any of the readers' ways
            raise ValueError(
                f"{name} is damaged, or was not written by save ({type(error).__name__}: {error!s:.100}). Restore "
                "it from a copy, or calibrate again."
            ) from error
    if (model is None) == KINDS[kind].wraps_model:
        remedy = "Pass the model that it wrapped, as load(path, model)" if model is None else "Leave out model"
        raise ValueError(f"{name} holds a saved {kind}. {remedy}.")
    if model is not None:
        estimator._resume()
    return estimator


def _migrated(version: int, kind: str, content: Section) -> Section:
    if version < 2:
        content = version1.migrate(kind, content)
    if version < 3:
        content = version2.migrate(content)
    return content


def restore(kind: Kind, content: Section, model: ForecastModel) -> Any:
    """Return the object that has this content. A wrapper has yet to take up its model."""
    arguments = [model] if kind.wraps_model else []
    estimator = kind.build(*arguments, **content["options"])
    estimator._hold(kind.codec.read(content[kind.section]))
    for name, key in kind.extras.items():
        if content[name] is not None and key.codec is not None:
            setattr(estimator, key.attribute, key.codec.read(content[name]))
    estimator.radius_  # noqa: B018  (exercises the state)
    return estimator
