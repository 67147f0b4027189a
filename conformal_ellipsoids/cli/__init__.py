"""The `conformal-ellipsoids` command."""
