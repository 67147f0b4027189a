"""Ellipsoids as values. Nothing here is fitted."""
