"""Panels in Dask frames. The caller holds the sampled series, and workers serve the others."""
