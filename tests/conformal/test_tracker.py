import numpy as np
import pytest

from conformal_ellipsoids.conformal.tracker import Tracker

RNG = np.random.default_rng(0)
NOISE = RNG.lognormal(0, 0.3, 4000)
SEQUENCES = {
    "steady": NOISE,
    "ever growing": NOISE * np.exp(np.arange(4000) / 500),
    "ever shrinking": NOISE * np.exp(-np.arange(4000) / 1000),
    "switching": NOISE * np.where(np.arange(4000) // 300 % 2, 5, 1),
    "wandering": np.exp(RNG.normal(0, 0.05, 4000).cumsum()) * NOISE,
}


def track(scores, level, delay):
    tracker, radii = Tracker.start(level, delay).learn(NOISE[:200], np.nan), []
    for t in range(len(scores)):
        if t >= delay:
            tracker = tracker.learn(scores[t - delay : t - delay + 1], radii[t - delay])
        radii.append(tracker.radius())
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
