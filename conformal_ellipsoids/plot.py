"""Pictures. Each takes matplotlib axes, or makes them, and returns them."""

from .evaluation.plots.checks import calibration, removal_path, rolling_coverage
from .evaluation.plots.fans import fan
from .evaluation.plots.regions import ellipse, pairs

__all__ = ["calibration", "ellipse", "fan", "pairs", "removal_path", "rolling_coverage"]
