"""Many ellipsoids, with labels for their rows and targets."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Protocol, overload

import numpy as np
import pandas as pd

from ..arguments import Array, Seed, check_count, check_levels, check_memory, check_share, generator
from ..caution import InputWarning, warn
from ..inputs.aliases import Outcomes, PerTarget, TargetKeys
from ..inputs.frames import check_finite
from ..inputs.labels import read_limits, read_weights
from ..inputs.layout import Layout
from ..inputs.long_table import SERIES
from ..inputs.nixtla import nixtla_bands, nixtla_scenarios
from .batch import EllipsoidBatch
from .claims import Claim, Distribution, Quantities, Scope, Side, read_claim, read_quantities, shadow_band
from .ellipsoid import Ellipsoid, box_columns, labelled_ellipsoid
from .sampling import sample
from .scores import RankedScores

NO_ERRORS = "The file was saved in format version 1, and kept no errors"
CALIBRATE_AGAIN = "Call conformalize again, and save the result."

BYTES_A_DRAW = 12  # a float, and half as much again for the work on it


class Totals(Protocol):
    """The totals across a panel's regions."""

    def take(self, rows: Array | slice) -> Totals: ...

    def parts(self, by: Any, limits: Array | None) -> RegionParts: ...


@dataclass(frozen=True, eq=False)
class RegionParts:
    """What `Regions` are made of. Calibrators build these, and evaluation reads them through `parts_of`."""

    ellipsoids: EllipsoidBatch
    layout: Layout
    level: float
    prediction: Array  # (n, d)
    scores: RankedScores | None = None  # None for a shadow or a cut
    distribution: Distribution | None = None  # None for a cut, and for a calibration that kept no errors
    own_quantiles: Array | None = None  # (n, d, LEVELS): the model's, as it gave them; NaN where it gave none
    totals: Totals | None = None  # for the whole regions of a panel's series

    def take(self, rows: Array | slice) -> RegionParts:
        return replace(
            self,
            ellipsoids=self.ellipsoids.take(rows),
            layout=self.layout.take(rows),
            prediction=self.prediction[rows],
            scores=self.scores and self.scores.take(rows),
            distribution=self.distribution and self.distribution.take(rows),
            own_quantiles=None if self.own_quantiles is None else self.own_quantiles[rows],
            totals=self.totals and self.totals.take(rows),
        )

    def projected(self, keep: Array) -> RegionParts:
        """Return the parts of the projections on the targets `keep`."""
        return replace(
            self._narrowed(self.ellipsoids.project(keep), keep),
            distribution=self.distribution and self.distribution.project(keep),
            own_quantiles=None if self.own_quantiles is None else self.own_quantiles[:, keep],
        )

    def cut(self, seen: Array, values: Array, rest: Array) -> RegionParts:
        """Return the parts of the cross-sections over the targets `rest`, where those `seen` equal `values`."""
        return self._narrowed(self.ellipsoids.cut(seen, values), rest)

    def _narrowed(self, ellipsoids: EllipsoidBatch, keep: Array) -> RegionParts:
        return RegionParts(ellipsoids, self.layout.narrow(keep), self.level, self.prediction[:, keep])

    def band(self, claim: Claim) -> tuple[Array, Array]:
        """Return the ends (n, quantities). Without a distribution they are the ellipsoids' shadows."""
        if self.distribution is None:
            return shadow_band(self.ellipsoids, claim)
        return self.distribution.band(claim, self.ellipsoids.limits)

    def band_ends(self, scope: Scope, level: float | None = None) -> tuple[Array, Array]:
        """Return the ends (n, d) of the targets' own two-sided bands."""
        return self.band(read_claim(Quantities(), self.layout.targets, scope, "both", level or self.level))

    def regions(self) -> Regions:
        regions = Regions.__new__(Regions)
        regions._parts = self
        return regions


def parts_of(regions: Regions) -> RegionParts:
    return regions._parts


class Regions:
    """Joint prediction regions: one ellipsoid a row, which is to hold all of that row's targets simultaneously.

    `bands` gives prediction intervals, simultaneous or pointwise, and `quantiles` and `scenarios` give the calibrated
    distribution. The methods of `Ellipsoid` work here too, a row at a time.

    `predict_region` and `backtest` make them. `regions[i]` is an `Ellipsoid`; a slice, a mask or a list of positions
    gives `Regions`. A path is flattened step by step, so d = horizon × k.
    """

    _parts: RegionParts

    def __init__(self) -> None:
        raise TypeError("Regions come from predict_region or backtest. For a single region, use Ellipsoid.")

    def __len__(self) -> int:
        return len(self._ellipsoids)

    def __iter__(self) -> Iterator[Ellipsoid]:
        return (self[i] for i in range(len(self)))

    @overload
    def __getitem__(self, rows: int) -> Ellipsoid: ...
    @overload
    def __getitem__(self, rows: Any) -> Any: ...
    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, Integral):
            if not -len(self) <= int(rows) < len(self):
                raise IndexError(f"There is no row {rows} among {len(self)} regions.")
            return labelled_ellipsoid(self._ellipsoids.row(int(rows)), self._layout.targets)
        if isinstance(rows, slice):
            return self._parts.take(rows).regions()
        if np.size(rows) and np.asarray(rows).dtype.kind not in "biu":
            raise TypeError(f"Regions are picked by position or by a mask over their index, got {rows!r:.40}.")
        return self._parts.take(np.arange(len(self))[rows]).regions()

    def __repr__(self) -> str:
        targets = " × ".join(map(str, self._layout.targets.shape))
        return f"Regions(n={len(self)}, targets={targets}, confidence_level={self._parts.level:g})"

    @property
    def confidence_level(self) -> float:
        """The rate at which the regions promise to hold the truth."""
        return self._parts.level

    @property
    def index(self) -> pd.Index:
        """One label a row: the input's index, or the time of each path's first step."""
        return self._layout.index

    @property
    def labels(self) -> pd.Index:
        """One label a coordinate: a target's name, or (step, name) on a path."""
        return self._layout.targets.labels

    @property
    def center(self) -> Array:
        """The centres, (n, d): the predictions, corrected by what the residuals showed."""
        return self._ellipsoids.center.copy()

    @property
    def prediction(self) -> Array:
        """The model's own predictions, (n, d)."""
        return self._parts.prediction.copy()

    @property
    def shape_matrix(self) -> Array:
        """The shape matrices, (n, d, d), built on request."""
        factors = self._ellipsoids.factors()
        return factors @ factors.swapaxes(1, 2)

    @property
    def log_volume(self) -> Array:
        """The natural log of each volume, (n,)."""
        return self._ellipsoids.log_volume()

    @property
    def rank(self) -> int:
        """The number of coordinates that are neither constant nor determined by earlier ones."""
        return int(self._ellipsoids.rank().max(initial=0))

    @property
    def size(self) -> Array:
        """Each volume^(1 / rank), over those coordinates, (n,)."""
        return self._ellipsoids.size()

    @property
    def is_empty(self) -> Array:
        """Whether each row is an empty `slice`, whose seen values lay outside the region, (n,)."""
        return self._ellipsoids.empty

    def distance(self, y_true: Outcomes) -> Array:
        """Return the Mahalanobis distance of each row's truth, (n,): 0 at the centre, 1 on the boundary."""
        return self._ellipsoids.distance(self._read(y_true))

    def contains(self, y_true: Outcomes) -> Array:
        """Return whether each region holds its row of `y_true`, (n,).

        Arrays, (n, d) or (n, horizon, k), are matched by position and frames by label. Forecast regions also take
        the series themselves, as a frame indexed by time.
        """
        return self._ellipsoids.contains(self._read(y_true))

    def p_value(self, y_true: Outcomes) -> Array:
        """Return each row's conformal p-value, (n,): (1 + scores at least as large as its own) / (1 + scores).

        On exchangeable rows P(p <= a) <= a. For a forecast it is the rank among recent scores, with no such promise.
        """
        if self._parts.scores is None:
            raise ValueError("A shadow or a cut has no scores of its own. Ask the whole regions for p-values.")
        return self._parts.scores.p_value(self.distance(y_true))

    def contributions(self, y_true: Outcomes) -> pd.DataFrame:
        """Return each target's part of each row's squared distance; see `Ellipsoid.contributions`."""
        parts = self._ellipsoids.contributions(self._read(y_true))
        return pd.DataFrame(parts, index=self.index, columns=self.labels)

    def bands(
        self,
        scope: Scope = "all",
        *,
        side: Side = "both",
        cumulative: bool = False,
        weights: PerTarget | None = None,
        confidence_level: float | None = None,
    ) -> pd.DataFrame:
        """Return prediction intervals, simultaneous or pointwise: `prediction`, `center`, `lower` and `upper`.

        The intervals of each scope, side and sum are calibrated for themselves, with the promise of the calibrator that
        made the regions. They respect `clip`. After `project` they are calibrated for those targets alone. After
        `slice` they are the cut's `bounds`.

        Args:
            scope: What holds at the level. "all": every step of every series, simultaneously. "series": each series'
                whole path, simultaneously. "each": each value on its own, with equal tails. These are the pointwise
                prediction intervals of forecasting libraries.
            side: "upper" gives only a ceiling, and "lower" only a floor. The other end is infinite, or the limit.
            cumulative: Give intervals for the running total up to each step, such as demand over a lead time.
            weights: Give intervals for one weighted sum of the targets, at each step of a path. 1 gives the total.
            confidence_level: Another level than the regions'. Bands of a higher level contain those of a lower.
        """
        parts = self._parts
        level = parts.level
        if confidence_level is not None:
            level = check_share(confidence_level, "confidence_level")
        quantities, layout = self._quantities(cumulative, weights)
        claim = read_claim(quantities, layout.targets, scope, side, level)
        if parts.distribution is None and level > parts.level:
            raise ValueError(f"These regions have no bands but their own bounds, at {parts.level:g}. Calibrate again.")
        if parts.distribution is None and parts.scores is not None:
            warn(InputWarning, f"{NO_ERRORS}, so these are the ellipsoids' wider shadows. {CALIBRATE_AGAIN}")
        lower, upper = parts.band(claim)
        prediction = quantities.of(parts.prediction)
        center = quantities.of(parts.ellipsoids.center)
        return layout.frame({"prediction": prediction, "center": center, "lower": lower, "upper": upper})

    def quantiles(
        self, levels: float | Sequence[float], *, cumulative: bool = False, weights: PerTarget | None = None
    ) -> pd.DataFrame:
        """Return calibrated quantiles: a column for each level, labelled by the number, and the rows of `bands`.

        They never cross, and they are the ends of the pointwise bands: `bands("each")` at 0.9 runs from the 0.05 to
        the 0.95 quantile. For exchangeable rows each has an exact rank, and a level beyond the rows is refused. In
        time such a level gets a modelled tail, and a warning.

        Args:
            levels: Strictly between 0 and 1.
            cumulative: Of the running total up to each step.
            weights: Of one weighted sum of the targets, at each step of a path.
        """
        asked = check_levels(levels, "levels")
        quantities, layout = self._quantities(cumulative, weights)
        values = self._distribution("quantiles").quantiles(quantities, np.array(asked), self._ellipsoids.limits)
        return layout.table(values, asked)

    def scenarios(self, n: int, *, random_state: Seed = None) -> pd.DataFrame:
        """Return `n` draws from the calibrated forecast distribution: the columns 0 to n − 1, and the rows of `bands`.

        A column is one joint future of all rows from one origin. Each value follows its `quantiles`, and the values
        move together as their errors did. A total stays the sum of its parts, and a panel's series add up to its
        `totals`, for which each may shift a little. Scenarios carry no guarantee of their own:
        for one, use `bands`.
        """
        count = check_count(n, "n")
        cells = self._ellipsoids.center.size
        check_memory(
            BYTES_A_DRAW * cells * count,
            f"{count:,} scenarios of {cells:,} values",
            "Ask for fewer, or for some of the regions at a time.",
        )
        draws = self._distribution("scenarios").scenarios(self._ellipsoids, count, generator(random_state))
        return self._layout.table(draws, range(count))

    def totals(self, by: Hashable | Sequence[Hashable] | None = None) -> Regions:
        """Return the regions of totals across a panel's series: a row for each group and origin.

        Each total is calibrated on its own past errors, and borrows from its series and their histories. Its
        prediction is the sum of theirs. Its truth may be given as that of the series, which is then added up.

        Args:
            by: A column that the option `totals` named, or a list for a crossing. The group is the `unique_id`. By
                default all series are added up, as "total".
        """
        parts = self._parts
        if parts.totals is not None:
            return parts.totals.parts(by, self._ellipsoids.limits).regions()
        if not self._layout.is_panel:
            raise ValueError("totals adds up the series of a panel. Within a region, use bands(weights=1).")
        if parts.distribution is None and parts.scores is not None:
            raise ValueError(f"{NO_ERRORS}, which totals need. {CALIBRATE_AGAIN}")
        raise ValueError("These are not the whole regions of a panel's series. Call totals on those, first.")

    def to_nixtla(
        self,
        scope: Scope = "each",
        *,
        confidence_level: float | Sequence[float] | None = None,
        cumulative: bool = False,
        scenarios: int | None = None,
        random_state: Seed = None,
        name: str = "Model",
    ) -> pd.DataFrame:
        """Return forecast `bands` in Nixtla's layout: `unique_id`, `ds`, `Model`, `Model-lo-90` and `Model-hi-90`.

        `Model` is the centre. Each of several levels gets its columns, and several origins get a `cutoff`.

        Args:
            cumulative: Give the running total up to each step.
            scenarios: Give this many `scenarios` instead of bands: a line for each `sample_id`, with its value as
                `Model`. `random_state` seeds them.
        """
        if self._layout.times is None or self.labels.nlevels != 2:
            raise ValueError("Nixtla's layout is for forecasts that keep their steps. Use bands() for these regions.")
        if scenarios is not None:
            draws = self.scenarios(check_count(scenarios, "scenarios"), random_state=random_state)
            running, _ = read_quantities(self._layout, cumulative, None)
            return nixtla_scenarios(draws, running.weights, self._layout, name)
        if confidence_level is None:
            confidence_level = self.confidence_level
        levels = check_levels(confidence_level, "confidence_level")
        by_level = {level: self.bands(scope, cumulative=cumulative, confidence_level=level) for level in levels}
        return nixtla_bands(by_level, self._layout, name)

    def bounds(self) -> tuple[Array, Array]:
        """Return the corners, each (n, d), of the box around each ellipsoid. `bands` are narrower."""
        return self._ellipsoids.bounds()

    def interval(self, weights: PerTarget) -> tuple[Array, Array]:
        """Return the range of weights @ y in each region, as two arrays (n,). It holds for all weightings at once.

        For one sum that is known in advance, `bands(weights=...)` is tighter.
        """
        return self._ellipsoids.interval(read_weights(self._layout.targets, weights))

    def project(self, targets: TargetKeys) -> Regions:
        """Return the projections (shadows) on these targets. They cover at least as often as the whole regions."""
        keep = self._layout.targets.select(targets)
        return self._parts.projected(keep).regions()

    def slice(self, values: Mapping[Any, Any] | pd.DataFrame) -> Regions:
        """Return the cross-sections (cuts) over the other targets, given these. Rows where they lie outside are empty.

        `values` maps each seen target to a number, or to one number a row; a frame does the same. One forecast
        region also takes the rows of the series that have arrived, as a frame indexed by time.
        """
        seen, numbers, rest = self._layout.read_seen(values)
        return self._parts.cut(seen, numbers, rest).regions()

    def clip(self, *, lower: PerTarget = -np.inf, upper: PerTarget = np.inf) -> Regions:
        """Return the parts within known limits; see `Ellipsoid.clip`. Truth that obeys them is covered as before."""
        ellipsoids = self._ellipsoids.clip(*read_limits(self._layout.targets, lower, upper))
        return replace(self._parts, ellipsoids=ellipsoids).regions()

    def sample(self, n_samples: int, *, boundary: bool = False, random_state: Seed = None) -> Array:
        """Return points of each region, (n, n_samples, d); see `Ellipsoid.sample`. For futures, use `scenarios`."""
        count = check_count(n_samples, "n_samples")
        rng = generator(random_state)
        draws = [sample(self._ellipsoids.row(i), count, boundary, rng) for i in range(len(self))]
        return np.reshape(draws, (len(self), count, self._ellipsoids.dimension))

    def constraints(self, x: Any) -> list[Any]:
        """Return `Ellipsoid.constraints` of the only region."""
        return self._only("constraints").constraints(x)

    def worst_case(self, weights: Any) -> Any:
        """Return `Ellipsoid.worst_case` of the only region."""
        return self._only("worst_case").worst_case(weights)

    def to_frame(self) -> pd.DataFrame:
        """Return `center` and `bounds` for each row and target. Forecasts also have each step's `time`."""
        return self._layout.frame(box_columns(self._ellipsoids))

    @property
    def _ellipsoids(self) -> EllipsoidBatch:
        return self._parts.ellipsoids

    @property
    def _layout(self) -> Layout:
        return self._parts.layout

    def _quantities(self, cumulative: bool, weights: PerTarget | None) -> tuple[Quantities, Layout]:
        if weights is not None and SERIES in self.index.names:
            warn(
                InputWarning,
                "weights works within each region, and a panel's regions are one series each, so this adds up no "
                "series. For sums across series, use totals.",
            )
        return read_quantities(self._layout, cumulative, weights)

    def _distribution(self, method: str) -> Distribution:
        if self._parts.distribution is not None:
            return self._parts.distribution
        if self._parts.scores is not None:
            raise ValueError(f"{NO_ERRORS}, which {method} need. {CALIBRATE_AGAIN}")
        raise ValueError(f"A cut has no calibrated distribution. Ask for {method} before calling slice.")

    def _only(self, method: str) -> Ellipsoid:
        if len(self) != 1:
            raise ValueError(f"{method} takes one region at a time, but there are {len(self)}. Call it on regions[i].")
        return self[0]

    def _read(self, y_true: Outcomes) -> Array:
        values = self._layout.read(y_true, "y_true")
        check_finite(values, "y_true", self.index, "Unknown truth is neither a hit nor a miss: leave those rows out.")
        return values
