"""Future paths of shocks, drawn from the past ones with an allowance for how few those are."""

from __future__ import annotations

import numpy as np

from ..arguments import Array

SIMULATED_PATHS = 2000  # leave 20 beyond a level of 0.99
LONE_SPIKE = 1.5  # the longest shock counts as at most this many times the next, so that one event sets no radius
PRIOR_TAIL = 0.25  # the tail index of a Student-t with 4 degrees of freedom
PRIOR_ROWS = 4  # that this prior is worth


def draw_shocks(lengths: Array, n_paths: int, horizon: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return a past row and a length for each step of `n_paths` paths.

    A new length is equally likely to fall into each gap between the n past ones, or beyond them all (Hill, 1968),
    where a Pareto tail goes on. It then counts as a past one itself, so that a path may well be calmer or wilder
    than the sample. At one step this is the conformal rank.
    """
    n = len(lengths)
    order = np.argsort(lengths)
    ordered = np.maximum(lengths[order], 1e-9)
    if ordered[-2] > 1e-9:
        ordered[-1] = min(ordered[-1], LONE_SPIKE * ordered[-2])
    strata = rng.permuted(np.tile(np.arange(n_paths), (horizon, 1)), axis=1).T  # a Latin hypercube
    ranks = (strata + rng.random((n_paths, horizon))) / n_paths
    for step in range(1, horizon):
        earlier = rng.integers(n + 1 + step, size=n_paths)
        repeats = np.flatnonzero(earlier < step)
        ranks[repeats, step] = ranks[repeats, earlier[repeats]]
    places = ranks * (n + 1)
    drawn = np.interp(places, np.arange(1, n + 1), ordered)
    beyond = places > n
    drawn[beyond] *= (n + 1 - places[beyond]) ** -_tail_index(ordered)
    return order[(ranks * n).astype(int)], drawn


def _tail_index(ordered: Array) -> float:
    """Return Hill's estimate from the longest lengths."""
    n_top = max(3, round(len(ordered) ** 0.5))
    top = ordered[-n_top - 1 :]
    excess = np.log(top[1:] / top[0]).clip(max=2)
    return min(0.5, (excess.sum() + PRIOR_TAIL * PRIOR_ROWS) / (len(excess) + PRIOR_ROWS))
