"""Chronos pipelines: the real Chronos-Bolt tiny, and Chronos-2's architecture at a small size with random weights."""

import numpy as np
import pandas as pd
import pytest
from forecasting.libraries import H, long
from samples import series

import conformal_ellipsoids as ce
from conformal_ellipsoids.inputs.quantiles import at_levels

chronos = pytest.importorskip("chronos")
torch = pytest.importorskip("torch")

Y = series(120)
DECILES = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def bolt():
    return chronos.BaseChronosPipeline.from_pretrained("amazon/chronos-bolt-tiny", device_map="cpu")


@pytest.fixture(scope="module")
def chronos2():
    from chronos.chronos2 import Chronos2CoreConfig, Chronos2Model

    torch.manual_seed(0)
    patches = {"input_patch_size": 8, "input_patch_stride": 8, "output_patch_size": 8}
    levels = [i / 10 for i in range(1, 10)]
    forecasting = {"context_length": 64, "quantiles": levels, "use_reg_token": True, **patches}
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    config = Chronos2CoreConfig(**sizes, initializer_factor=1.0, chronos_config=forecasting)
    return chronos.Chronos2Pipeline(Chronos2Model(config).eval())


@pytest.fixture(params=["bolt", "chronos2"])
def pipeline(request):
    return request.getfixturevalue(request.param)


def own_quantiles(pipeline, history):
    """Return the uncrossed quantiles (H, DECILES), from a call with this history alone."""
    quantiles = pipeline.predict_quantiles([torch.tensor(history.to_numpy(), dtype=torch.float32)], H)[0]
    return np.sort(quantiles[0].numpy().reshape(H, 9))[:, [0, 4, 8]]


def test_each_forecast_is_the_pipeline_s_own_from_that_history_alone(pipeline):
    log = ce.EllipsoidForecaster(pipeline, H).conformalize(Y)._fitted.calibration.log
    assert log.origins[0] == len(Y) // 4
    for i in (0, 1, 50):
        own = np.stack([own_quantiles(pipeline, Y[name][: log.origins[i]]) for name in Y], axis=1)
        np.testing.assert_allclose(at_levels(log.quantiles[i], DECILES), own, atol=1e-3)
    assert (log.quantiles[..., -1] > at_levels(log.quantiles, [0.9])[..., 0]).all()


def test_a_panel_s_series_share_batches_and_get_their_own_medians(pipeline, tmp_path):
    calls = []
    with pipeline.inner_model.register_forward_hook(lambda *_: calls.append(1)):
        forecaster = ce.PanelForecaster(pipeline, H, random_state=0).conformalize(long(Y))
    assert len(calls) < 12
    forecaster.save(tmp_path / "saved")
    bands = ce.load(tmp_path / "saved", pipeline).predict_region().bands()
    pd.testing.assert_frame_equal(bands, forecaster.predict_region().bands())
    for name, rows in bands.groupby("unique_id"):
        np.testing.assert_allclose(rows["prediction"], own_quantiles(pipeline, Y[name])[:, 1], atol=1e-3)


def test_a_long_series_is_calibrated_on_its_latest_origins(chronos2):
    assert len(ce.EllipsoidForecaster(chronos2, H).conformalize(series(2000)["z"]).residuals_) == 501


def test_chronos_2_reads_covariates_and_bolt_refuses_them(chronos2, bolt):
    price = series(130, seed=1)["a"].rename("price")
    region = ce.EllipsoidForecaster(chronos2, H).conformalize(Y["z"], X=price.to_frame()).predict_region()
    task = {
        "target": Y["z"].to_numpy(),
        "past_covariates": {"price": price.to_numpy()[: len(Y)]},
        "future_covariates": {"price": price.to_numpy()[len(Y) : len(Y) + H]},
    }
    np.testing.assert_allclose(region.prediction.ravel(), np.median(chronos2.predict([task], H)[0][0], 0), atol=1e-3)
    with pytest.raises(ValueError, match="would ignore X"):
        ce.EllipsoidForecaster(bolt, H).conformalize(Y["z"], X=price.to_frame())
