"""Many ellipsoids, with labels for their rows and targets."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from ..arguments import Array, Seed, check_count, check_share, generator
from ..inputs.aliases import Outcomes, PerTarget, TargetKeys
from ..inputs.frames import check_finite
from ..inputs.labels import read_limits, read_weights
from ..inputs.layout import Layout
from ..inputs.nixtla import nixtla_frame
from .bands import CalibratedBands, band_ends, read_claim
from .batch import EllipsoidBatch
from .ellipsoid import Ellipsoid, box_columns, labelled_ellipsoid
from .sampling import sample
from .scores import RankedScores


@dataclass(frozen=True, eq=False)
class RegionParts:
    """What `Regions` are made of. Calibrators build these, and evaluation reads them through `parts_of`."""

    ellipsoids: EllipsoidBatch
    layout: Layout
    level: float
    prediction: Array  # (n, d)
    scores: RankedScores | None = None  # None for a shadow or a cut
    bands: CalibratedBands | None = None  # None for a cut, and from some version 1 files

    def take(self, rows: Array | slice) -> RegionParts:
        return replace(
            self,
            ellipsoids=self.ellipsoids.take(rows),
            layout=self.layout.take(rows),
            prediction=self.prediction[rows],
            scores=self.scores and self.scores.take(rows),
            bands=self.bands and self.bands.take(rows),
        )

    def narrowed(self, ellipsoids: EllipsoidBatch, keep: Array, is_cut: bool = False) -> RegionParts:
        """Return the parts of a shadow or a cut over the targets `keep`."""
        bands = None if is_cut or self.bands is None else self.bands.project(keep)
        return RegionParts(ellipsoids, self.layout.narrow(keep), self.level, self.prediction[:, keep], None, bands)

    def band_ends(self, scope: str, level: float | None = None) -> tuple[Array, Array]:
        """Return the ends (n, d) of the targets' own two-sided bands."""
        claim, _ = read_claim(self.layout, scope, "both", False, None, level or self.level)
        return band_ends(self.ellipsoids, self.bands, claim)

    def regions(self) -> Regions:
        regions = Regions.__new__(Regions)
        regions._parts = self
        return regions


def parts_of(regions: Regions) -> RegionParts:
    return regions._parts


class Regions:
    """Prediction regions: one ellipsoid a row, which answer the questions of `Ellipsoid` a row at a time.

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
        if not isinstance(rows, slice) and np.size(rows) and np.asarray(rows).dtype.kind not in "biu":
            raise TypeError(f"Regions are picked by position or by a mask over their index, got {rows!r:.40}.")
        rows = rows if isinstance(rows, slice) else np.arange(len(self))[rows]
        return self._parts.take(rows).regions()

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
        """Whether each row is a `slice` that missed, (n,)."""
        return self._ellipsoids.empty

    def distance(self, y_true: Outcomes) -> Array:
        """Return how far out each row's truth is, (n,): 0 at the centre, 1 on the boundary."""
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
        scope: Literal["all", "series", "each"] = "all",
        *,
        side: Literal["both", "lower", "upper"] = "both",
        cumulative: bool = False,
        weights: PerTarget | None = None,
        confidence_level: float | None = None,
    ) -> pd.DataFrame:
        """Return bands that are calibrated for what they claim: `prediction`, `center`, `lower` and `upper`.

        They keep the promise of the calibrator that made the regions, and respect `clip`. After `project` they are
        calibrated for those targets alone. After `slice` they are the cut's `bounds`.

        Args:
            scope: What holds together at the level. "all": every step of every series. "series": each series'
                whole path. "each": each value on its own, as forecasting libraries give.
            side: "upper" gives only a ceiling, and "lower" only a floor. The other end is infinite, or the limit.
            cumulative: Band the running total up to each step, such as demand over a lead time.
            weights: Band one weighted sum of the targets instead, at each step of a path. 1 gives the total.
            confidence_level: Another level than the regions'. Bands of a higher level contain those of a lower.
        """
        parts = self._parts
        level = parts.level if confidence_level is None else check_share(confidence_level, "confidence_level")
        claim, layout = read_claim(parts.layout, scope, side, cumulative, weights, level)
        if parts.bands is None and level > parts.level:
            raise ValueError(f"These regions have no bands but their own bounds, at {parts.level:g}. Calibrate again.")
        if parts.bands is None and parts.scores is not None:
            warnings.warn(
                "The file was saved in format version 1, which lacks what bands need, so these are the ellipsoids' "
                "wider shadows. Call conformalize again, and save the result.",
                stacklevel=2,
            )
        lower, upper = band_ends(parts.ellipsoids, parts.bands, claim)
        prediction, center = claim.of(parts.prediction), claim.of(parts.ellipsoids.center)
        return layout.frame({"prediction": prediction, "center": center, "lower": lower, "upper": upper})

    def to_nixtla(
        self,
        scope: Literal["all", "series", "each"] = "each",
        *,
        confidence_level: float | Sequence[float] | None = None,
        name: str = "Model",
    ) -> pd.DataFrame:
        """Return forecast `bands` in Nixtla's layout: `unique_id`, `ds`, `Model`, `Model-lo-90` and `Model-hi-90`.

        `Model` is the centre. Each of several levels gets its columns, and several origins get a `cutoff`.
        """
        if self._layout.times is None or self.labels.nlevels != 2:
            raise ValueError("Nixtla's layout is for forecasts that keep their steps. Use bands() for these regions.")
        levels = np.atleast_1d(self.confidence_level if confidence_level is None else confidence_level).tolist()
        by_level = {level: self.bands(scope, confidence_level=level) for level in levels}
        return nixtla_frame(by_level, self._layout, name)

    def bounds(self) -> tuple[Array, Array]:
        """Return the corners, each (n, d), of the box around each ellipsoid. `bands` are narrower."""
        return self._ellipsoids.bounds()

    def interval(self, weights: PerTarget) -> tuple[Array, Array]:
        """Return the range of weights @ y in each region, as two arrays (n,). It holds for all weightings at once.

        For one sum that is known in advance, `bands(weights=...)` is tighter.
        """
        return self._ellipsoids.interval(read_weights(self._layout.targets, weights))

    def project(self, targets: TargetKeys) -> Regions:
        """Return the shadows on these targets. They cover at least as often as the whole regions."""
        keep = self._layout.targets.select(targets)
        return self._parts.narrowed(self._ellipsoids.project(keep), keep).regions()

    def slice(self, values: Mapping[Any, Any] | pd.DataFrame) -> Regions:
        """Return the cuts over the other targets once these are seen. Rows where they lie outside are empty.

        `values` maps each seen target to a number, or to one number a row; a frame does the same. One forecast
        region also takes the rows of the series that have arrived, as a frame indexed by time.
        """
        seen, numbers, rest = self._layout.read_seen(values)
        return self._parts.narrowed(self._ellipsoids.cut(seen, numbers), rest, is_cut=True).regions()

    def clip(self, *, lower: PerTarget = -np.inf, upper: PerTarget = np.inf) -> Regions:
        """Return the parts within known limits; see `Ellipsoid.clip`. Truth that obeys them is covered as before."""
        ellipsoids = self._ellipsoids.clip(*read_limits(self._layout.targets, lower, upper))
        return replace(self._parts, ellipsoids=ellipsoids).regions()

    def sample(self, n_samples: int, *, boundary: bool = False, random_state: Seed = None) -> Array:
        """Return scenarios for each row, (n, n_samples, d); see `Ellipsoid.sample`."""
        count, rng = check_count(n_samples, "n_samples"), generator(random_state)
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

    def _only(self, method: str) -> Ellipsoid:
        if len(self) != 1:
            raise ValueError(f"{method} takes one region at a time, but there are {len(self)}. Call it on regions[i].")
        return self[0]

    def _read(self, y_true: Outcomes) -> Array:
        values = self._layout.read(y_true, "y_true")
        check_finite(values, "y_true", self.index, "Unknown truth is neither a hit nor a miss: leave those rows out.")
        return values
