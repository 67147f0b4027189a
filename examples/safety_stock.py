"""From statsforecast's cross-validation to safety stock over a lead time, checked on the weeks that followed.

Demand is simulated: 300 products, from slow movers to best sellers, whose rates drift. Needs the statsforecast extra.
"""

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import SimpleExponentialSmoothingOptimized

import conformal_ellipsoids as ce

LEAD_TIME, SERVICE_LEVEL = 4, 0.95

rng, weeks = np.random.default_rng(0), pd.date_range("2024-01-07", periods=60, freq="W")
rates = rng.lognormal(1.5, 1.2, (300, 1)) * np.exp(rng.normal(0, 0.08, (300, 60)).cumsum(axis=1))
demand = pd.DataFrame({"unique_id": np.arange(300).repeat(60), "ds": np.tile(weeks, 300)})
demand["y"] = rng.poisson(rates).ravel()
past, future = demand[demand["ds"] < weeks[-LEAD_TIME]], demand[demand["ds"] >= weeks[-LEAD_TIME]]

model = StatsForecast([SimpleExponentialSmoothingOptimized(alias="SES")], freq="W")
windows = model.cross_validation(df=past, h=LEAD_TIME, step_size=LEAD_TIME, n_windows=5)
panel = ce.PanelCalibrator(SERVICE_LEVEL, season_length=1, random_state=0).conformalize(windows, history=past)
regions = panel.predict_region(model.forecast(df=past, h=LEAD_TIME))

ceilings = regions.bands("each", side="upper", cumulative=True).groupby("unique_id").last()
stock = pd.DataFrame({"forecast": ceilings["prediction"], "reorder_point": ceilings["upper"]})
stock["safety_stock"] = stock["reorder_point"] - stock["forecast"]
stock["demand"] = future.groupby("unique_id")["y"].sum()
served = (stock["demand"] <= stock["reorder_point"]).mean()

print(stock.head().round(1))
print(f"The stock met the demand of {served:.1%} of the products; the promise was {SERVICE_LEVEL:.0%}.")
print(f"Safety stock is {stock['safety_stock'].sum() / stock['forecast'].sum():.0%} of the forecast demand.")
