"""The online radius: a quantile of recent scores, steered by the misses so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arguments import Array
from ...geometry.batch import BOUNDARY_SLACK
from ..rank import MIN_RADIUS, conformal_radius, conformal_rank, scores_needed

MEMORY = 1000
GAIN = 0.07
MIN_SPREAD, MAX_SPREAD = 0.05, 2.0
MIN_OFFSET, EASY_OFFSET, STIFFENING = -2.0, 0.3, 1.5
MAX_JUMP = 10.0  # a score is remembered as at most this many radii, so that one glitch cannot set the next radius
SURPRISE = 20.0  # in quantiles
STALE = 3.0
BREAK_WINDOWS = (10, 30, 90)
BREAK_EVIDENCE = 7.0  # a log likelihood ratio; chance alone reaches it less than once in a thousand


@dataclass(frozen=True, eq=False)
class Tracker:
    """radius = quantile × exp(offset × spread), and each outcome adds step × (miss − (1 − level)) to the offset.

    This is quantile tracking (Angelopoulos, Candès and Tibshirani, 2023) around a moving quantile. Summing the
    updates gives: miss rate over T outcomes <= 1 − level + (rise of the offset) / (step × T), on any sequence and
    under any delay. The offset can rise only while scores exceed the radius, so it is bounded if they are.
    """

    level: float
    step: float
    overlap: int  # how many consecutive scores share their truth
    memory: int
    scores: Array
    offset: float = 0.0
    frozen: bool = False

    @classmethod
    def start(cls, level: float, overlap: int, batch: int = 1) -> Tracker:
        """Return a tracker for outcomes that arrive `batch` at a time."""
        # Misses come in runs as long as the overlap, and are noisier at a middling level.
        step = (
            GAIN * min(math.sqrt(batch), 10) * min(1, 1.9 / math.sqrt(overlap)) * 0.3 / math.sqrt(level * (1 - level))
        )
        return cls(level, step, overlap * batch, max(MEMORY, 20 * scores_needed(level), 4 * batch), np.empty(0))

    @property
    def is_ready(self) -> bool:
        return conformal_rank(len(self.scores), self.level) <= len(self.scores)

    def quantile(self, level: float | None = None) -> float:
        return conformal_radius(self.scores, level or self.level)

    def radius(self) -> float:
        quantile = self.quantile()
        if self.frozen:
            return quantile
        ordered = np.sort(self.scores).clip(MIN_RADIUS)
        median, high = ordered[len(ordered) // 2], ordered[len(ordered) * 9 // 10]
        spread = min(max(math.log(high / median), MIN_SPREAD), MAX_SPREAD)
        # Far from 0 the offset steers harder, which keeps it, and with it the coverage error, small. While scores are
        # few, a lucky streak says little, so the radius is slow to shrink for it.
        steering = self.offset + math.copysign(STIFFENING * max(0.0, abs(self.offset) - EASY_OFFSET), self.offset)
        steering *= spread * (1 if steering > 0 else len(ordered) / self.memory)
        # A break and the offset answer to the same misses, so their product would overshoot.
        after_break = self._since_break(quantile) * math.exp(min(steering, 0))
        return max(quantile * math.exp(min(steering, 200)), after_break)

    def learn(self, scores: Array, radius: float) -> Tracker:
        """Return the tracker after paths that were given `radius`, or NaN if there was none yet."""
        if self.frozen:
            return self
        offset = self.offset
        if not math.isnan(radius):
            missed = float(np.mean(scores > radius * (1 + BOUNDARY_SLACK)))
            offset = max(offset + self.step * (missed - (1 - self.level)), MIN_OFFSET)
            scores = np.minimum(scores, MAX_JUMP * max(radius, 1))
        return replace(self, scores=np.concatenate([self.scores, scores])[-self.memory :], offset=offset)

    def without_credit(self) -> Tracker:
        """Return the tracker for the first real region. Hits during calibration must not pay for misses after it."""
        return replace(self, offset=max(self.offset, 0.0))

    def is_surprised_by(self, score: float) -> bool:
        """Return whether a score is so far out that the model behind it should be fitted again soon."""
        return score > SURPRISE and self.is_ready and score > SURPRISE * self.quantile()

    def revised(self, rescored: Array) -> Tracker:
        """Return the tracker for a new model, which gives the latest paths the scores `rescored`.

        Those are in-sample, and too small to rank. They only cap the scores that an older model made far too large
        before it had learned of a break, which would otherwise hold the radius up long after.
        """
        older, latest = np.split(self.scores, [len(self.scores) - len(rescored)])
        optimism = max(1.0, float(np.quantile(latest / rescored.clip(MIN_RADIUS), 0.25)))
        caps = STALE * optimism * np.maximum(rescored, np.median(rescored))
        return replace(self, scores=np.concatenate([np.minimum(older, caps.max()), np.minimum(latest, caps)]))

    def _since_break(self, quantile: float) -> float:
        """Return the quantile of the latest scores alone, if too many of them exceed `quantile` for chance; else 0."""
        found, expected = 0.0, 1 - self.level
        for window in BREAK_WINDOWS:
            latest = self.scores[-round(window * math.sqrt(self.overlap)) :]
            rate = min(np.count_nonzero(latest > quantile) / len(latest), 1 - 1e-9)
            if rate > expected:
                divergence = rate * math.log(rate / expected) + (1 - rate) * math.log((1 - rate) / self.level)
                if window * divergence > BREAK_EVIDENCE:
                    found = max(found, float(np.quantile(latest, self.level)))
        return found
