"""The pictures behind `conformal_ellipsoids.plot`."""
