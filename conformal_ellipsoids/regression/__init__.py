"""Wrap a regressor and collect its residuals."""

from .regressor import EllipsoidRegressor, coverage_score

__all__ = ["EllipsoidRegressor", "coverage_score"]
