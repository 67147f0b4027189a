"""One region for each of many series, from residuals pooled across them."""
