"""Files of the current format go on giving what they gave when they were written."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from storage.saved_objects import ALL_OBJECTS, ends

import conformal_ellipsoids as ce

FIXTURES = Path(__file__).parent / "version3"


@pytest.mark.filterwarnings("ignore:The regions were calibrated at stride 2")
@pytest.mark.parametrize("name", ALL_OBJECTS)
def test_a_version_3_file_gives_the_same_ellipsoids_and_bands(name):
    _, model, use = ALL_OBJECTS[name]
    found = ends(use(ce.load(FIXTURES / f"{name}.zip", model)))
    saved = pd.read_csv(FIXTURES / f"{name}.csv")[found.columns]
    np.testing.assert_allclose(found, saved, rtol=1e-5, atol=1e-5)
