"""Split conformal calibration, for exchangeable rows."""
