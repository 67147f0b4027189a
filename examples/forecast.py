"""Joint regions for the next two quarters of US interest, unemployment and inflation, around a VAR."""

import pandas as pd
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import conformal_ellipsoids as ce

y = macrodata.load_pandas().data[["tbilrate", "unemp", "infl"]]
y = y.set_axis(pd.period_range("1959Q1", periods=len(y), freq="Q"))

forecaster = ce.EllipsoidForecaster(VAR(y[:60]).fit(2), horizon=2, random_state=0).conformalize(y[:140])
report = ce.evaluate(*forecaster.backtest(y[140:]))
print(report)
report.save_html("forecast.html", history=y)

region = forecaster.update(y[140:]).predict_region().clip(lower={"tbilrate": 0, "unemp": 0})
print(region.bands().to_string(float_format="{:.2f}".format))
low, high = region[0].interval({"tbilrate": 0.5, "infl": -0.5})
print(f"The mean real interest rate: {low:.1f}% to {high:.1f}%")
