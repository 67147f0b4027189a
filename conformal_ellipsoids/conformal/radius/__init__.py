"""The radius of a claim: a rank for exchangeable rows, and a tracker in time."""
