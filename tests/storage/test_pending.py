"""An older file goes on where it stopped: its pending regions are scored, and its steering is kept."""

import json
from pathlib import Path

import numpy as np
import pytest
from samples import assert_same_regions
from storage.steered_objects import HORIZON, MODELS, SAVED, next_region, rows, stretch

import conformal_ellipsoids as ce
from conformal_ellipsoids.storage import archive

FOLDER = Path(__file__).parent
FILES = [FOLDER / version / f"{name}.zip" for version in ("version1", "version2") for name in MODELS]
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def opened(path):
    return ce.load(path, MODELS[path.stem])


def of_its_release(path):
    return json.loads(path.with_suffix(".json").read_text())


@each_file
def test_each_pending_region_is_scored_once_when_its_truth_comes(path):
    loaded = opened(path)
    before = len(loaded.conformity_scores_)
    loaded.update(rows(path.stem, SAVED, SAVED + HORIZON))
    # Version 2 scored as many, but showed a panel's new scores only after a refit.
    expected = of_its_release(FOLDER / "version1" / path.name)["n_scored"]
    assert len(loaded.conformity_scores_) - before == expected


@each_file
def test_the_radius_is_still_stretched_by_past_misses(path):
    assert stretch(opened(path)) == pytest.approx(of_its_release(path)["stretch"], rel=0.15)


@each_file
def test_a_migrated_file_goes_on_alike_after_it_is_saved_again(path, tmp_path):
    name = path.stem
    opened(path).save(tmp_path / path.name)
    later = rows(name, SAVED, SAVED + HORIZON)
    regions = [next_region(name, opened(each).update(later), SAVED + HORIZON) for each in (path, tmp_path / path.name)]
    assert_same_regions(*regions, rtol=0)


@pytest.mark.parametrize("name", ["pending_online", "pending_forecaster"])
def test_a_version_1_stream_judges_the_very_regions_that_it_issued_and_counts_no_path_twice(name):
    path = FOLDER / "version1" / f"{name}.zip"
    with path.open("rb") as file:
        saved = archive.read(file, name)[2]["state"]["_state"]["stream"]["pending"]
    loaded = opened(path)
    for pending, section in zip(loaded._fitted.calibration.pending, saved, strict=True):
        np.testing.assert_array_equal(pending.units.center, section["unit"]["center"])
        np.testing.assert_allclose(pending.units.scale * pending.radii, section["unit"]["scale"] * section["radius"])
    assert len(loaded.conformity_scores_) == SAVED - HORIZON
