"""Pictures of regions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon, Rectangle
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from ...arguments import Array, listing
from ...geometry.batch import EllipsoidBatch
from ...geometry.ellipsoid import Ellipsoid, batch_of, targets_in
from ...geometry.regions import Regions
from ...inputs.aliases import Outcomes, PerTarget, TargetKeys
from ...inputs.frames import check_finite
from .style import MISS, OTHER, REGION, TRUTH, axes_or_new, label, legend_below, name_of

MAX_PAIRED = 8  # targets, which make 28 pictures
PAIR_INCHES = 2.2  # the side of one of them


def ellipse(
    region: Ellipsoid | Regions,
    targets: TargetKeys | None = None,
    *,
    y_true: Outcomes | None = None,
    box: tuple[PerTarget, PerTarget] | None = None,
    given: Mapping[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one region in the plane of two targets. The title says whether the view is a shadow or a cut.

    Args:
        region: An `Ellipsoid`, or `Regions` with one row.
        targets: The two to show; by default the first two.
        y_true: One outcome or many, of all targets. Those outside the whole region are marked, even where they fall
            within its shadow.
        box: Lower and upper corners over all targets, such as per-target intervals. By default, the region's bounds.
        given: Values of other targets, at which to cut the region.
    """
    whole = _one(region)
    ax = axes_or_new(ax)
    view = whole
    if given:
        view = whole.slice(given)
    shown = _two_targets(view, targets)
    plane = batch_of(view).project(shown)
    pair = whole.labels.get_indexer(view.labels[shown])
    if not view.is_empty:
        _draw_region(ax, plane)
    if box is not None:
        low, high = (targets_in(whole).vector(corner, "box")[pair] for corner in box)
        _draw_box(ax, low, high, "box")
    elif not view.is_empty:
        low, high = plane.bounds()
        _draw_box(ax, low[0], high[0], "its bounds")
    if y_true is not None:
        _draw_truth(ax, whole, y_true, pair)
    ax.autoscale_view()
    if ax.get_legend_handles_labels()[0]:
        legend_below(ax)
    x, y = map(name_of, view.labels[shown])
    return label(ax, x, y, _view_title(whole, view))


def pairs(
    region: Ellipsoid | Regions,
    targets: TargetKeys | None = None,
    *,
    y_true: Outcomes | None = None,
    box: tuple[PerTarget, PerTarget] | None = None,
    axes: Array | None = None,
) -> Array:
    """Draw the shadow on each pair of up to 8 targets, as `ellipse` does. For m targets, `axes` is (m − 1, m − 1)."""
    whole = _one(region)
    shown = list(whole.labels)
    if targets is not None:
        shown = list(whole.labels[targets_in(whole).select(targets)])
    grid = _grid(len(shown), axes)
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        ellipse(whole, [shown[column], shown[row + 1]], y_true=y_true, box=box, ax=ax)
        _keep_outer_labels(ax, is_top=row == 0, is_bottom=row == len(grid) - 1, is_left=column == 0)
    if len(grid) > 1:
        _share_legend(grid)
    return grid


def _grid(n_targets: int, axes: Array | None) -> Array:
    """Return a square of axes with room for each pair of targets."""
    if not 2 <= n_targets <= MAX_PAIRED:
        raise ValueError(
            f"A grid of pairs takes 2 to {MAX_PAIRED} targets, got {n_targets}. Choose some with targets=."
        )
    side = n_targets - 1
    if axes is None:
        import matplotlib.pyplot as plt

        inches = PAIR_INCHES * side + 1.5
        _, axes = plt.subplots(side, side, figsize=(inches, inches), sharex="col", sharey="row", layout="constrained")
    if np.size(axes) != side**2:
        raise ValueError(f"{n_targets} targets need axes of shape {(side, side)}, got {np.shape(axes)}.")
    return np.reshape(axes, (side, side))


def _keep_outer_labels(ax: Axes, is_top: bool, is_bottom: bool, is_left: bool) -> None:
    if not is_top:
        label(ax, ax.get_xlabel(), ax.get_ylabel(), title="")
    if not is_bottom:
        ax.set_xlabel("")
    if not is_left:
        ax.set_ylabel("")


def _share_legend(grid: Array) -> None:
    """Replace the pictures' legends with one, in the empty corner."""
    for ax in grid[np.tril_indices(len(grid))]:
        if ax.get_legend() is not None:
            ax.get_legend().remove()
    grid[0, -1].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", frameon=False)


def _two_targets(view: Ellipsoid, targets: TargetKeys | None) -> Array:
    shown = np.arange(min(2, len(view.labels)))
    if targets is not None:
        shown = targets_in(view).select(targets)
    if len(shown) != 2:
        raise ValueError(f"An ellipse needs two targets, got {len(shown)}. Choose two of {listing(view.labels)}.")
    return shown


def _draw_region(ax: Axes, plane: EllipsoidBatch) -> None:
    outline = _outline(plane)
    ax.add_patch(Polygon(outline, facecolor=REGION, alpha=0.15, linewidth=0))
    ax.plot(*outline.T, color=REGION, label="region")
    ax.plot(*plane.center[0], "+", color=REGION)


def _draw_box(ax: Axes, low: Array, high: Array, name: str) -> None:
    width, height = high - low
    ax.add_patch(Rectangle(tuple(low), width, height, fill=False, color=OTHER, linestyle="--", label=name))


def _draw_truth(ax: Axes, whole: Ellipsoid, y_true: Outcomes, pair: Array) -> None:
    """Draw the coordinates `pair` of each outcome, marked by whether the whole region holds it."""
    points = targets_in(whole).align(y_true, "y_true")
    check_finite(points, "y_true")
    inside = batch_of(whole).contains(points)
    size = 6 if len(points) < 20 else 3.5
    if inside.any():
        ax.plot(*points[inside][:, pair].T, "o", color=TRUTH, markersize=size, label="truth, inside")
    if not inside.all():
        ax.plot(*points[~inside][:, pair].T, "x", color=MISS, markersize=size, label="truth, outside")


def _outline(plane: EllipsoidBatch) -> Array:
    """Return a closed polygon around the part of an ellipse that is within its limits."""
    angles = np.linspace(0, 2 * np.pi, 241)
    outline = plane.center[0] + np.column_stack([np.cos(angles), np.sin(angles)]) @ plane.factors()[0].T
    if plane.limits is None:
        return outline
    within = np.asarray(Path(outline).clip_to_bbox(Bbox(np.concatenate(plane.bounds()))).vertices)
    return np.concatenate([within, within[:1]])


def _one(region: Ellipsoid | Regions) -> Ellipsoid:
    if isinstance(region, Regions) and len(region) == 1:
        return region[0]
    if not isinstance(region, Ellipsoid):
        raise ValueError(f"One region is drawn at a time, got {region!r:.60}. Pass regions[i].")
    return region


def _view_title(whole: Ellipsoid, view: Ellipsoid) -> str:
    if view.is_empty:
        return "The cut is empty: the given values are outside"
    d = len(whole.labels)
    if d == 2:
        return ""
    if len(view.labels) == d:
        return f"Shadow of a {d}-D region"
    if len(view.labels) == 2:
        return f"Cut of a {d}-D region"
    return f"Shadow of a cut of a {d}-D region"
