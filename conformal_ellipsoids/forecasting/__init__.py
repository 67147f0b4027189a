"""Wrap a forecaster and collect its rolling-origin residuals."""
