"""One region for four measurements of a tumour's worst cells, around a random forest that sees the mean ones."""

from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import RandomForestRegressor

import conformal_ellipsoids as ce

frame = load_breast_cancer(as_frame=True).data.sample(frac=1, random_state=0)
X, y = frame.filter(like="mean"), frame[["worst radius", "worst texture", "worst perimeter", "worst area"]]
train, calibration, holdout = slice(0, 280), slice(280, 430), slice(430, None)

regressor = ce.EllipsoidRegressor(RandomForestRegressor(50, random_state=0), prefit=False, random_state=0)
regressor.fit(X[train], y[train]).conformalize(X[calibration], y[calibration])
print(ce.evaluate(regressor.predict_region(X[holdout]), y[holdout], X[holdout]))
print(ce.compare(regressor, X[holdout], y[holdout]).round(2))
