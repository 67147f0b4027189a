"""Open what `save` wrote."""

from __future__ import annotations

import os
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from ..archive import FORMAT, MAX_UNPACKED_BYTES, VERSION, Archive

# The only classes that a file can name. Their names and fields are the format: changing one takes a new VERSION, and
# a step in `load` that rewrites older documents.
RECORDS = {
    "geometry.labels": ["Targets"],
    "geometry.layout": ["Focus"],
    "geometry.span": ["Span"],
    "geometry.stack": ["Stack"],
    "geometry.timeline": ["Timeline"],
    "conformal.calibration": ["Calibration"],
    "conformal.model": ["RegionModel", "Adjustments"],
    "conformal.frame": ["Frame"],
    "conformal.features": ["Encoder"],
    "conformal.forest": ["Forest"],
    "conformal.ridge": ["Basis"],
    "conformal.local": ["Center", "Scale", "Correlation"],
    "conformal.online.state": ["OnlineState"],
    "conformal.online.stream": ["Stream", "Pending"],
    "conformal.online.record": ["Record"],
    "conformal.online.tracker": ["Tracker"],
    "conformal.online.path_model": ["PathSettings", "PathModel", "Dynamics"],
    "conformal.online.correction": ["Signals", "Correction"],
    "conformal.online.volatility": ["Volatility"],
    "forecasting.history": ["History"],
    "forecasting.panel.state": ["PanelState", "Round"],
    "forecasting.panel.table": ["Panel"],
}
CALIBRATORS = ("EllipsoidCalibrator", "OnlineCalibrator")
WRAPPERS = ("EllipsoidRegressor", "EllipsoidForecaster", "PanelForecaster")
PACKAGE = __package__.partition(".")[0]


def record_types() -> dict[str, type]:
    return {
        name: getattr(import_module(f"{PACKAGE}.{module}"), name) for module, names in RECORDS.items() for name in names
    }


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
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
            kind, content = _read(zipfile.ZipFile(file), name)
            estimator = getattr(import_module(PACKAGE), kind)(*[model] * (kind in WRAPPERS), **content["options"])
            for attribute in estimator._saved:
                if attribute in content["state"] or attribute != "_learned":
                    setattr(estimator, attribute, content["state"][attribute])
            estimator.radius_  # noqa: B018  (exercises the state)
        except _Refusal:
            raise
        except Exception as error:  # a damaged zip or document can fail in any of the readers' ways
            raise ValueError(
                f"{name} is damaged, or was not written by save ({type(error).__name__}: {error!s:.100}). Restore "
                "it from a copy, or calibrate again."
            ) from error
    if (model is None) == (kind in WRAPPERS):
        remedy = "Pass the model that it wrapped, as load(path, model)" if model is None else "Leave out model"
        raise ValueError(f"{name} holds a saved {kind}. {remedy}.")
    if kind in WRAPPERS:
        estimator._resume()
    return estimator


class _Refusal(ValueError):
    """The file is whole, but cannot be opened here."""


def _read(file: zipfile.ZipFile, name: str) -> tuple[str, dict[str, Any]]:
    size = sum(member.file_size for member in file.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise _Refusal(
            f"{name} unpacks to {size / 2**30:.1f} GiB, above the limit of 2 GiB, so save did not write it. "
            "Calibrate again."
        )
    archive = Archive(file, record_types())
    document = archive.document()
    if document["format"] == FORMAT and document["version"] > VERSION:
        raise _Refusal(
            f"{name} has format version {document['version']}, and this release reads up to version {VERSION}. "
            "Upgrade conformal-ellipsoids."
        )
    if (document["format"], document["version"]) != (FORMAT, VERSION) or document["kind"] not in CALIBRATORS + WRAPPERS:
        raise ValueError("it is of another format")
    archive.verify()
    return document["kind"], archive.decode(document["content"])
