"""`replay` against a loop that keeps no window and sorts afresh at each round."""

import math
from dataclasses import replace

import numpy as np
import pytest

from conformal_ellipsoids.conformal.radius.replay import HINDCAST, STEERING, Schedule, replay
from conformal_ellipsoids.conformal.radius.tracker import MIN_OFFSET, own_weight, steering_step

STEERED = np.array([0.9, 0.95])
LEVELS = np.array([0.5, 0.8, 0.97])


def mixture_quantile(own, simulated, level, overlap, n_new):
    """Return the least score at which the mixture's weights add up to `level`."""
    weight = own_weight(len(own), level, overlap)
    shift = 0.0
    if own:
        median_gap = sorted(own)[len(own) // 2] - sorted(simulated)[len(simulated) // 2]
        shift = own_weight(len(own), 0.9, overlap) * median_gap
    atoms = [(score, weight / (len(own) + n_new)) for score in own]
    atoms += [(score + shift, (1 - weight) / len(simulated)) for score in simulated]
    total = 0.0
    for score, mass in sorted(atoms):
        total += mass
        if total >= level:
            return score
    return max(atoms)[0]


def looped(scores, simulated, schedule, times, overlap):
    """Return one claim's steered radii and plain quantiles at each time, by stepping a clock."""
    paths = list(zip(scores, schedule.issued_at, schedule.known_at, strict=True))
    offsets = dict.fromkeys(STEERED, 0.0)
    radii, plain = {}, {}
    for now in range(times[-1] + 1):
        ended = [(score, issued) for score, issued, known in paths if known == now]
        judged = [(score, issued) for score, issued in ended if issued != HINDCAST and not math.isnan(score)]
        if judged:
            delay = len({known for *_, known in paths if ended[0][1] < known <= now})
            for level in STEERED:
                miss_rate = np.mean([score > radii[issued][level] for score, issued in judged])
                step = STEERING * steering_step(level, delay, len(ended))
                offsets[level] = max(offsets[level] + step * (miss_rate - (1 - level)), MIN_OFFSET)

        latest = [score for score, _, known in paths if known <= now][-schedule.memory :]
        own = [score for score in latest if math.isfinite(score)]
        n_new = {level: 1 + (overlap - 1) * (1 - 0.5 / level) for level in [*STEERED, *LEVELS]}
        quantiles = {level: mixture_quantile(own, simulated, level, overlap, n_new[level]) for level in n_new}
        low, high = (mixture_quantile(own, simulated, level, overlap, (overlap + 1) / 2) for level in [0.25, 0.75])
        spread = np.clip(high - low, 0.05, 2)
        radii[now] = {level: quantiles[level] + off * (1 + abs(off)) * spread for level, off in offsets.items()}
        plain[now] = [quantiles[level] for level in LEVELS]
    return [list(radii[time].values()) for time in times], [plain[time] for time in times]


def schedule_of(sizes, delay, memory, overlap=1):
    """Return rounds of these sizes. The first ten are hindcasts, and are in by time 0."""
    known_at = np.repeat(np.r_[np.arange(-9, 1), delay + np.arange(len(sizes) - 10)], sizes)
    return Schedule(np.where(known_at > 0, known_at - delay, HINDCAST), known_at, 0, overlap, memory)


SCHEDULES = {
    "a stream": schedule_of([1] * 90, delay=1, memory=1000),
    "a stream longer than its memory": schedule_of([1] * 90, delay=1, memory=25),
    "a memory of three": schedule_of([1] * 90, delay=1, memory=3),
    "overlapping paths": schedule_of([1] * 90, delay=8, memory=40, overlap=8),
    "a panel": schedule_of([12] * 40, delay=2, memory=100),
    "rounds of uneven size": schedule_of([1, 7, 1, 1, 20] * 10, delay=3, memory=30),
}


@pytest.mark.parametrize("times", [np.arange(30), np.array([11, 12, 29, 85])], ids=["every time", "a few times"])
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_replay_gives_the_radii_of_a_plain_loop(name, times):
    schedule, rng = SCHEDULES[name], np.random.default_rng(0)
    n = len(schedule.known_at)
    scores = rng.normal(size=(n, 5))
    scores[:, 1] += np.linspace(0, 4, n)
    scores[:, 2] = scores[:, 2].round()  # ties
    scores[:, 3] += rng.choice([0, np.nan, np.inf], n, p=[0.7, 0.2, 0.1])
    scores[:, 4] -= np.linspace(0, 40, n)  # nearly each is the lowest yet
    simulated = rng.normal(size=(211, 5))

    radii, plain = replay(scores, simulated, schedule, times, STEERED, LEVELS)
    for claim, design_effect in enumerate(schedule.design_effects(scores, STEERED[0])):
        expected = looped(scores[:, claim], simulated[:, claim], schedule, times, schedule.overlap * design_effect)
        np.testing.assert_allclose(radii[:, claim], expected[0], atol=1e-12)
        np.testing.assert_allclose(plain[:, claim], expected[1], atol=1e-12)


def test_a_radius_does_not_depend_on_truth_that_came_later():
    schedule, rng = SCHEDULES["a panel"], np.random.default_rng(0)
    scores, simulated = rng.normal(size=(len(schedule.known_at), 1)), rng.normal(size=(200, 1))
    shifted = scores + 5 * (schedule.known_at > 15)[:, None]
    radii, later = (replay(each, simulated, schedule, np.arange(30), STEERED, LEVELS)[0] for each in (scores, shifted))
    np.testing.assert_array_equal(later[:16], radii[:16])
    assert (later[16:] > radii[16:]).all()


def test_a_level_beyond_the_simulation_gets_an_exponential_tail():
    simulated = -np.log(np.arange(1, 1001) / 1000)[:, None]  # the standard exponential's quantiles
    levels = np.array([0.999, 0.9999, 0.99999])
    unknown = np.full((1, 1), np.nan)
    plain = replay(unknown, simulated, Schedule.at_once(1), np.zeros(1, dtype=int), STEERED, levels)[1]
    np.testing.assert_allclose(plain[0, 0], -np.log(1 - levels), atol=0.5)


@pytest.mark.parametrize("is_shared", [False, True])
def test_the_design_effect_is_one_for_independent_paths_and_a_round_s_size_for_identical_ones(is_shared):
    n_rounds, size = 2000, 20
    scores = np.random.default_rng(0).normal(size=(n_rounds, 1 if is_shared else size))
    scores = np.broadcast_to(scores, (n_rounds, size)).reshape(-1, 1)
    schedule = Schedule(np.full(len(scores), HINDCAST), np.arange(-n_rounds, 0).repeat(size), 0, 1, len(scores))
    assert schedule.design_effects(scores, 0.9)[0] == pytest.approx(size if is_shared else 1, rel=0.1)


@pytest.mark.parametrize("correlation", [0.3, 0.8])
def test_a_known_correlation_gives_one_round_the_design_effect_that_many_would_show(correlation):
    n_rounds, size, rng = 4000, 50, np.random.default_rng(0)
    shared = np.sqrt(correlation) * rng.normal(size=(n_rounds, 1))
    scores = (shared + np.sqrt(1 - correlation) * rng.normal(size=(n_rounds, size))).reshape(-1, 1)
    many = Schedule(np.full(len(scores), HINDCAST), np.arange(-n_rounds, 0).repeat(size), 0, 1, len(scores))
    one = replace(many.take(slice(size)), correlation=correlation)
    assert one.design_effects(scores[:size], 0.5) == pytest.approx(many.design_effects(scores, 0.5), rel=0.05)
