"""Radii that cover evenly over kinds of series, and in spells that the windows did not see."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ....arguments import Array
from ...radius.rank import conformal_rank, ranked_score, scores_needed

KIND_PRIOR = 20.0  # expected misses, at which a kind of series gets half of the correction that it asks for
SPELL_PRIOR = 0.1  # how much the log size of errors is taken to vary between spells, before any is seen
SEASON_PRIOR = 0.5  # and between parts of the year


def even_radii(scores: Array, kinds: Array, asked: Array, levels: tuple[float, float]) -> Array:
    """Return a radius for each row of `asked`. NaN scores are left out.

    `kinds` and `asked` have a column for each trait, and last the user's group. The corrections for the traits are
    made at levels[0], so radii at other levels[1] nest. A group with enough paths has a rank of its own.
    """
    known = ~np.isnan(scores)
    scores, kinds, factors = scores[known], kinds[known], np.ones(len(asked))
    for own, wanted in zip(kinds.T[:-1], asked.T[:-1], strict=True):
        pooled = np.quantile(scores, levels[0])
        for kind in np.unique(own) if pooled > 1e-6 else []:
            misses = (own == kind).sum() * (1 - levels[0])
            ratio = np.clip(np.quantile(scores[own == kind], levels[0]) / pooled, 0.5, 2)
            ratio **= misses / (misses + KIND_PRIOR)
            scores[own == kind] /= ratio
            factors[wanted == kind] *= ratio
    radii = np.full(len(asked), ranked_score(scores, levels[1]))
    for group in np.unique(asked[asked[:, -1] >= 0, -1]):
        members = scores[kinds[:, -1] == group]
        if len(members) >= 2 * scores_needed(levels[0]):
            rank = conformal_rank(len(members), levels[1])
            own_radius = np.sort(members)[min(rank, len(members)) - 1]
            pooled_radius = radii[asked[:, -1] == group] if rank > len(members) else -np.inf
            radii[asked[:, -1] == group] = np.maximum(own_radius, pooled_radius)
    return radii * factors


def spell_allowances(scores: Array, rounds: Array, kinds: Array, level: float, unseen: float) -> Array:
    """Return an allowance for each trait and kind. Series of one kind may share shocks that the others do not.

    `unseen` is the share of the season that no window fell in.
    """
    prior = SPELL_PRIOR**2 + unseen * SEASON_PRIOR**2
    allowances = np.full((kinds.shape[1], 3), _spell_allowance(scores, rounds, level, prior))
    for trait, kind in np.ndindex(allowances.shape):
        if (own := kinds[:, trait] == kind).sum() * (1 - level) >= 5:
            allowances[trait, kind] = _spell_allowance(scores[own], rounds[own], level, prior)
    return allowances


def _spell_allowance(scores: Array, rounds: Array, level: float, prior: float) -> float:
    """Return the factor by which a radius must grow because the next spell is none of the few that were seen.

    If the log size of errors varies between spells by t², the pooled scores of w spells show t² (1 − 1/w) of it, and
    a new spell lies t² (1 + 1/w) from their mean.
    """
    logs = np.log(scores.clip(0.01 * scores.mean() + 1e-300))
    spread = max(np.diff(np.quantile(logs, [0.5, 0.9]))[0] / ndtri(0.9), 0.05)
    _, codes, counts = np.unique(rounds, return_inverse=True, return_counts=True)
    means = np.bincount(codes, logs) / counts
    between = max(0.0, ((means - means.mean()) ** 2).mean() - (logs.var() / counts).mean())
    n_spells = len(means)
    variance = (n_spells * between + 2 * prior) / (n_spells + 1)
    return float(np.exp(max(ndtri(level), 0) * (np.sqrt(spread**2 + 2 * variance / n_spells) - spread)))
