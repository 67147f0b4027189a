"""The bank of a panel: the latest paths of all its series, each scored as it was issued."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arguments import Array, counted
from ...caution import CoverageWarning, warn
from ...inputs.layout import Focus
from ...threads import serial_blas
from ..bank import Bank
from ..claims import group_members
from ..models.pool.model import Assessment, Pool, fit_pool
from ..models.pool.paths import Paths
from ..models.pool.shared import Sharing
from ..own_quantiles import PATIENCE
from ..path_settings import PathSettings
from ..radius.replay import HINDCAST, Schedule
from ..radius.tracker import Tracker
from ..record import Record

MIN_PATHS = 17  # eight for a shape, and the nine that can rank a level of 0.9
MIN_WINDOWS = 3  # with fewer, no window can be held out
MUCH_SHARED = 0.3  # a correlation from which that matters
BARE_PATHS = 3000  # are plenty for a model with next to no features


@dataclass(frozen=True, eq=False)
class PanelBank:
    """The pools of one fit, and the record that calibrates them. Until the next fit the record only grows."""

    pool: Pool | None  # for paths with a history
    bare_pool: Pool  # for those without
    focus: Focus | None
    record: Record
    fitted_at: int  # the latest round that the pools have seen

    @classmethod
    def fit(
        cls, paths: Paths, settings: PathSettings, gap: int, focus: Focus | None, record: Record | None
    ) -> PanelBank:
        """Fit the pools. With no earlier `record`, the paths start one, scored by models that had not seen them."""
        described = paths.take(paths.has_history)
        bare = paths.take(slice(None, None, 1 + len(paths) // BARE_PATHS)).without_history()
        sharing = Sharing.of(paths, settings.season)
        with serial_blas():
            bare_fit = fit_pool(bare, settings, gap, focus, sharing)
            fit = bare_fit
            scored = bare
            pool = None
            if described.n_complete >= MIN_PATHS:
                fit = fit_pool(described, settings, gap, focus, sharing)
                scored = described
                pool = fit.pool
        if record is None:
            hindcast = Record(fit.held_out, fit.distances, scored.groups, np.full(len(scored), HINDCAST), scored.rounds)
            record = hindcast.take(scored.like_the_next())
            _warn_of_few_windows(len(np.unique(paths.rounds)), sharing.correlation)
        return cls(pool, bare_fit.pool, focus, record, int(paths.rounds[-1]))

    @property
    def main_pool(self) -> Pool:
        return self.pool or self.bare_pool

    @property
    def level(self) -> float:
        return self.main_pool.settings.level

    @property
    def n_errors(self) -> int:
        return int((self.record.known_at <= self.fitted_at).sum())

    @property
    def schedule(self) -> Schedule:
        record = self.record
        return Schedule(
            issued_at=record.issued_at,
            known_at=record.known_at,
            fitted_at=self.fitted_at,
            overlap=1,
            memory=record.n_recent(self.fitted_at, self.level),
            patience=1.0 if self.main_pool.blend is None else PATIENCE,  # in full, since its windows are few
            correlation=self.main_pool.correlation,
        )

    def assess(self, paths: Paths) -> Assessment:
        """Return what each path's own pool expects of it."""
        is_described = paths.has_history & (self.pool is not None)
        with serial_blas():
            if is_described.all():
                return self.main_pool.assess(paths, self.focus)
            bare = self.bare_pool.assess(paths.take(~is_described).without_history(), self.focus)
            if not is_described.any():
                return bare
            both = Assessment.concatenate([bare, self.main_pool.assess(paths.take(is_described), self.focus)])
        return both.take(is_described.argsort(kind="stable").argsort())

    @cached_property
    def step_correlation(self) -> Array:
        """Between the steps of a typical series' errors, (d, d)."""
        return np.atleast_2d(np.corrcoef(self.main_pool.reference(self.focus).scores().T))

    def bank(self) -> Bank:
        reference = self.main_pool.reference(self.focus)
        return Bank(self.record.outcomes, self.record.groups, reference, self.n_errors, self.level, self.schedule)

    def tracker(self, group: int) -> Tracker:
        """Return the unsteered tracker of this group's ellipsoids."""
        distances = self.record.distances
        members = group_members(self.record.groups, self.schedule, self.level, group) & ~np.isnan(distances)
        schedule = self.schedule.take(members)
        design_effect = schedule.design_effects(distances[members, None], self.level)[0]
        return Tracker(self.level, float(design_effect), distances[members][-schedule.memory :])

    @property
    def simulated(self) -> Array:
        """The sorted logs of the distances that the pools expect."""
        return np.log(self.main_pool.simulated_distances)


def _warn_of_few_windows(n_windows: int, correlation: float) -> None:
    if n_windows < MIN_WINDOWS and correlation > MUCH_SHARED:
        warn(
            CoverageWarning,
            f"The series share their shocks (a correlation of {correlation:.1f}), so {counted(n_windows, 'window')} "
            f"cannot tell how large errors usually are, and the first regions may cover too little. Use at least "
            f"{MIN_WINDOWS} windows.",
        )
