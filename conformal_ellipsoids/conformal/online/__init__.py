"""Calibration in time order: forecasts and late truth in, regions out."""
