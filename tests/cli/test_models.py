import json

import numpy as np
import pytest
from samples import panel, series

from conformal_ellipsoids.cli.models.catalog import best_model
from conformal_ellipsoids.cli.models.single import forecast_one

Y = series(60, freq="MS")[["a", "m"]].rename_axis("date")


@pytest.mark.parametrize(("model", "mode"), [("theta", "joint"), ("ar", "panel"), ("changes", "panel")])
def test_a_model_gives_the_same_forecast_in_the_mode_that_does_not_try_it(run, model, mode):
    Y.to_csv("y.csv")
    found = json.loads(run(f"forecast y.csv --horizon 2 --model {model} --mode {mode} --json").out)
    predictions = [line["prediction"] for line in found["next"] if line["target"] == "m"]
    np.testing.assert_allclose(predictions, forecast_one(model, Y["m"].to_numpy(), 2, 12))


def test_a_model_of_all_series_is_refused_for_a_panel(run):
    panel([30] * 3).to_csv("y.csv", index=False)
    assert "--model ar, or --mode joint" in run("forecast y.csv --horizon 2 --model var --mode panel", 1).err


@pytest.mark.parametrize(("error", "best"), [(0.99, "naive"), (0.9, "ar")])
def test_a_simpler_model_is_kept_unless_clearly_beaten(error, best):
    assert best_model({"naive": np.ones(2), "ar": np.full(2, error)}, np.zeros(2)) == best
