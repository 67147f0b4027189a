"""Start from a model's own quantiles, and correct them or blend in ours as far as that pays on held-out errors."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..inputs.quantiles import KNOTS, LEVELS, MIDDLE
from .bank import Outcomes
from .coordinates import FAR
from .margins import Margins
from .stacking import JUDGED_VALUES, best_mixture, stacked, stacking_weights

MIN_VALUES = 8  # with own quantiles and a known truth, to weigh them at all
OWN_ALONE = np.array([0.0, 1.0, 1.0])  # the weights before any error is seen
OURS_ALONE = 1 - OWN_ALONE
# How large our share is taken to be. Symmetric intervals come from a formula, and tell little but a spread.
SHARE_DEVIATION = {"symmetric": 0.26, "skewed": 0.05}
WEIGHT_DEVIATION = 0.13  # how far each level's weights may then lie from that mixture
SYMMETRY = 0.01  # of a half width, which allows for intervals that were rounded
WIDEST = 3.0  # our quantiles count as at most this many times as wide, since one wild error can swell them
CHANCE_STRETCH = 2.0  # twice the standard error of a log stretch from one error
PATIENCE = 50.0  # at 1, quantiles that were right lose 5% of their pinball score to noise


def fit_blend(held_out: Outcomes, own: Array | None, n_independent: float, units: Array | None = None) -> Array | None:
    """Return the weights (rivals, knots) of `blended`, or None if too few outcomes had quantiles.

    Args:
        held_out: With the margins of our own model of the errors, which had not seen them.
        own: The model's quantiles (n, d, knots) of the same values; NaN where it gave none.
        n_independent: How many independent errors the outcomes are worth.
        units: The usual size (n, d) of each value's errors, up to one factor. By default, each target's median spread.
    """
    if own is None:
        return None
    is_judged = _has_width(own) & ~np.isnan(held_out.truth)
    if is_judged.sum() < MIN_VALUES:
        return None
    n_independent *= is_judged.mean()
    is_judged &= np.random.default_rng(0).random(is_judged.shape) < JUDGED_VALUES / is_judged.sum()
    margins = held_out.margins[is_judged][None]
    rivals = _rivals(margins, own[is_judged][None])[:, 0]
    errors = Outcomes(margins, held_out.truth[is_judged][None]).errors()[0]
    stretch = _stretch(rivals, errors, n_independent)
    rivals[1] *= stretch

    # An error counts in its series' usual size, as it does for a user, unless the model expected a far larger one.
    if units is None:
        units = np.median(held_out.margins.spreads, axis=0)
    usual = (units / held_out.margins.spreads)[is_judged]
    usual *= np.median(_width(rivals[:2]).max(axis=0) / usual)
    sizes = (_width(rivals[1]) + usual) / 2
    rivals /= sizes[:, None]
    errors = (errors / sizes).clip(-FAR, FAR)

    deviation = SHARE_DEVIATION["symmetric" if _is_symmetric(rivals[1]).mean() > 0.5 else "skewed"]
    mixture = best_mixture(rivals, errors, OWN_ALONE, OURS_ALONE, deviation, n_independent)
    weights = stacking_weights(rivals, errors, mixture, WEIGHT_DEVIATION, n_independent)
    weights[1] *= stretch
    return weights


def blended(margins: Margins, own: Array | None, weights: Array | None) -> Margins:
    """Return the margins that draw on the model's `own` quantiles (n, d, knots), wherever it gave them."""
    if own is None or weights is None:
        return margins
    curves = stacked(_rivals(margins, own), weights)
    return margins.with_curves(np.where(_has_width(own)[..., None], curves, margins.knot_values))


def patience(weights: Array | None) -> float:
    """Return how many times more slowly a quantile's recent scores may move it, in time, given the blend's `weights`.

    The model's own quantiles have been weighed on those errors, over all steps and series, and each claim's own share
    is noisy. So the more of the blend they make up, the more slowly it is left.
    """
    if weights is None:
        return 1.0
    own_share = 1 - weights[0].mean()
    return max(1.0, float(PATIENCE * own_share))


def _rivals(margins: Margins, own: Array) -> Array:
    """Return (3, n, d, knots), in the margins' spreads: our quantiles, the model's around its median, and that."""
    own = own - margins.center[..., None]
    own /= margins.spreads[..., None]
    median = own[..., MIDDLE, None]
    offsets = own - median
    # A formula's intervals do not follow the series, so they are no yardstick for ours.
    widest = np.where(_is_symmetric(offsets), np.inf, WIDEST * _width(own))
    ours = margins.knot_values * np.minimum(widest / _width(margins.knot_values), 1)[..., None]
    rivals = np.stack(np.broadcast_arrays(ours, offsets, median), dtype=np.float32)
    return rivals.clip(-FAR, FAR, out=rivals)


def _has_width(own: Array) -> Array:
    """Return where the model gave quantiles that have not collapsed to a point."""
    return np.asarray(own[..., -1] > own[..., 0])


def _width(curves: Array) -> Array:
    """Return the deviation of a normal law with the same 90% interval."""
    return np.asarray((curves[..., -2] - curves[..., 1]) / (KNOTS[-2] - KNOTS[1]))


def _is_symmetric(offsets: Array) -> Array:
    """Return where the quantiles (..., knots) lie as far above their median as below, as a formula's do."""
    return np.asarray(np.abs(offsets[..., -2] + offsets[..., 1]) <= SYMMETRY * offsets[..., -2])


def _stretch(rivals: Array, errors: Array, n_independent: float) -> float:
    """Return the factor that gives the model's intervals the least pinball loss, as far as it is clear of chance."""
    offsets = rivals[1].astype(float)
    excess = errors[:, None] - rivals[2]
    sizes = _width(rivals[0])[:, None] + 1e-6
    # A pinball loss is least at a weighted quantile of these ratios.
    is_used = np.abs(offsets) > 1e-3 * sizes
    if not is_used.any():
        return 1.0
    ratios = excess[is_used] / offsets[is_used]
    masses = np.abs(offsets / sizes)[is_used].clip(max=100)
    levels = np.where(offsets > 0, LEVELS, 1 - LEVELS)[is_used]
    order = ratios.argsort()
    best = ratios[order][masses[order].cumsum().searchsorted(masses @ levels).clip(max=len(order) - 1)]
    log_factor = np.log(max(best, 1e-3))
    chance = CHANCE_STRETCH**2 / max(n_independent, 1)
    return float(np.exp(log_factor * max(0, 1 - chance / (log_factor**2 + 1e-12))))
