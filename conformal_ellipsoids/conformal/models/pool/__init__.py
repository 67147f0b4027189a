"""The error model of a panel: one regression, pooled over all its series."""
