"""One calibration for many series, each with a region of its own."""
