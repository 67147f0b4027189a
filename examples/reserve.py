"""Size a reserve against a fall in US consumption, investment and government spending, and check it on holdout data.

Each quarter a fund spreads one unit of exposure over the three. It chooses the mix whose worst growth within the 90%
region is best, and holds a reserve for that fall. The mix depends on the region, so a per-target interval could not
vouch for it; the region holds for every mix at once.
"""

import cvxpy as cp
import numpy as np
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import conformal_ellipsoids as ce

y = 100 * np.log(macrodata.load_pandas().data[["realcons", "realinv", "realgovt"]]).diff().dropna().to_numpy()
forecaster = ce.EllipsoidForecaster(VAR(y[:50]).fit(1), horizon=1, random_state=0).conformalize(y[:110])
regions, y_true = forecaster.backtest(y[110:])

reserves, losses = [], []
for region, growth in zip(regions, y_true[:, 0], strict=True):
    mix = cp.Variable(3, nonneg=True)
    reserves.append(cp.Problem(cp.Minimize(region.worst_case(-mix)), [cp.sum(mix) == 1, mix <= 0.6]).solve())
    losses.append(-mix.value @ growth)

short = np.greater(losses, reserves)
print(f"Mean reserve: {np.mean(reserves):.2f}% of the exposure.")
print(f"It fell short in {short.sum()} of {len(short)} quarters ({short.mean():.1%}); the promise was at most 10%.")
print(
    f"The region itself missed in {(~regions.contains(y_true)).mean():.1%}, and only then can the reserve fall short."
)
