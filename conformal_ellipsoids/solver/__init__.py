"""Minimum-volume ellipsoids: arrays in, an ellipsoid out."""
