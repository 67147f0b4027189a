"""The error model of one stream of forecasts: a path is built up from one-step errors."""
