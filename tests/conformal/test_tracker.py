import numpy as np
import pytest

from conformal_ellipsoids.conformal.radius.tracker import GAIN, Tracker, blended_quantile, own_weight

RNG = np.random.default_rng(0)
NOISE = RNG.lognormal(0, 0.3, 4000)
SIMULATED = np.sort(RNG.normal(0, 0.3, 2000))
SEQUENCES = {
    "steady": NOISE,
    "ever growing": NOISE * np.exp(np.arange(4000) / 500),
    "ever shrinking": NOISE * np.exp(-np.arange(4000) / 1000),
    "switching": NOISE * np.where(np.arange(4000) // 300 % 2, 5, 1),
    "wandering": np.exp(RNG.normal(0, 0.05, 4000).cumsum()) * NOISE,
}


def track(scores, level, delay):
    tracker, radii = Tracker.start(level, delay, NOISE[:200], frozen=False), []
    for t in range(len(scores)):
        if t >= delay:
            tracker = tracker.learn(scores[t - delay], radii[t - delay])
        radii.append(tracker.radius(SIMULATED))
    return np.array(radii)


@pytest.mark.parametrize(("level", "delay"), [(0.9, 1), (0.9, 12), (0.7, 3)])
@pytest.mark.parametrize("name", SEQUENCES)
def test_long_run_coverage_is_the_level_on_any_sequence(name, level, delay):
    radii = track(SEQUENCES[name], level, delay)
    assert np.isfinite(radii).all()
    assert (SEQUENCES[name] <= radii).mean() == pytest.approx(level, abs=0.02)


def test_a_glitch_does_not_set_the_radius():
    scores = NOISE[:400].copy()
    scores[100] = 1e12
    assert track(scores, 0.9, 1).max() < 3


@pytest.mark.parametrize(("n", "overlap"), [(0, 1), (1, 1), (30, 1), (30, 12), (1000, 1), (1000, 24)])
def test_the_blended_quantile_is_that_of_the_mixture_and_rises_with_the_level(n, overlap):
    own, found = np.sort(np.random.default_rng(n).standard_t(3, n)), []
    shift = own_weight(n, 0.9, overlap) * (own[n // 2] - SIMULATED[1000]) if n else 0
    values = np.r_[own, SIMULATED + shift]
    for level in np.linspace(0.021317, 0.995113, 40):
        weight = own_weight(n, level, overlap)
        masses = np.repeat([weight / (n + (overlap + 1) / 2), (1 - weight) / 2000], [n, 2000])
        order = values.argsort()
        found.append(blended_quantile(own, SIMULATED, level, overlap, (overlap + 1) / 2))
        assert found[-1] == values[order][np.searchsorted(masses[order].cumsum(), level)]
    assert (np.diff(found) >= 0).all()


def test_a_truth_on_the_boundary_is_a_hit_and_each_outcome_moves_the_offset_by_its_surprise():
    tracker = Tracker.start(0.9, 1, NOISE[:200], frozen=False)
    assert tracker.learn(1.0, radius=1.0).offset == pytest.approx(-0.1 * GAIN)
    assert tracker.learn(1.001, radius=1.0).offset == pytest.approx(0.9 * GAIN)


@pytest.mark.parametrize(("n", "overlap", "expected"), [(5, 1, False), (200, 1, True), (200, 24, False)])
def test_a_radius_rests_on_ranks_once_the_independent_scores_hold_some_misses(n, overlap, expected):
    assert Tracker.start(0.9, overlap, NOISE[:n], frozen=False).rests_on_ranks(0.9) == expected
