"""Models of how the residuals' centre, scale and correlation follow a row's features."""
