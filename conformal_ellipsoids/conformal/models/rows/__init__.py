"""The error model of exchangeable rows: centres, scales and correlations that follow the features."""
