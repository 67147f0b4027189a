import numpy as np

from conformal_ellipsoids.inputs.forecast_log import ForecastLog, Forecasts, across_gap


def test_the_steps_of_a_gap_take_the_latest_forecast_that_reaches_them():
    paths = Forecasts(np.array([[2.0, 3], [13, 14], [29, 30]])[:, :, None])  # of the ticks origin + 2 and origin + 3
    origins = np.array([0, 1, 7])
    whole = across_gap(origins, paths, 2).values
    np.testing.assert_array_equal(whole[:, :, 0], [[2, 2, 2, 3], [2, 2, 13, 14], [29, 29, 29, 30]])
    log = ForecastLog(0, np.empty((0, 1)), origins[:1], whole[:1])
    np.testing.assert_array_equal(across_gap(origins[1:], paths.take(slice(1, None)), 2, log).values, whole[1:])
