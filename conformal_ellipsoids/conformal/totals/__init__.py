"""Totals across the series of a panel: added up from their margins, and calibrated on their own errors."""
