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

MAX_PAIRED = 8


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
    whole, ax = _one(region), axes_or_new(ax)
    view = whole.slice(given) if given else whole
    shown = targets_in(view).select(targets) if targets is not None else np.arange(min(2, len(view.labels)))
    if len(shown) != 2:
        raise ValueError(f"An ellipse needs two targets, got {len(shown)}. Choose two of {listing(view.labels)}.")
    flat, pair = batch_of(view).project(shown), whole.labels.get_indexer(view.labels[shown])
    if not view.is_empty:
        outline = _outline(flat)
        ax.add_patch(Polygon(outline, facecolor=REGION, alpha=0.15, linewidth=0))
        ax.plot(*outline.T, color=REGION, label="region")
        ax.plot(*flat.center[0], "+", color=REGION)
    if box is not None or not view.is_empty:
        low, high = (
            (corner[0] for corner in flat.bounds())
            if box is None
            else (targets_in(whole).vector(c, "box")[pair] for c in box)
        )
        ax.add_patch(
            Rectangle(
                low,
                *(high - low),
                fill=False,
                color=OTHER,
                linestyle="--",
                label="its bounds" if box is None else "box",
            )
        )
    if y_true is not None:
        points = targets_in(whole).align(y_true, "y_true")
        check_finite(points, "y_true")
        inside = batch_of(whole).contains(points)
        for chosen, marker, color, name in [
            (inside, "o", TRUTH, "truth, inside"),
            (~inside, "x", MISS, "truth, outside"),
        ]:
            if chosen.any():
                ax.plot(
                    *points[chosen][:, pair].T,
                    marker,
                    color=color,
                    markersize=6 if len(points) < 20 else 3.5,
                    label=name,
                )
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
    shown = list(whole.labels if targets is None else whole.labels[targets_in(whole).select(targets)])
    if not 2 <= len(shown) <= MAX_PAIRED:
        raise ValueError(
            f"A grid of pairs takes 2 to {MAX_PAIRED} targets, got {len(shown)}. Choose some with targets=."
        )
    side = len(shown) - 1
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(
            side, side, figsize=(2.2 * side + 1.5,) * 2, sharex="col", sharey="row", layout="constrained"
        )[1]
    if np.size(axes) != side**2:
        raise ValueError(f"{len(shown)} targets need axes of shape {(side, side)}, got {np.shape(axes)}.")
    grid = np.reshape(axes, (side, side))
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        ellipse(whole, [shown[column], shown[row + 1]], y_true=y_true, box=box, ax=ax)
        label(
            ax, ax.get_xlabel() * (row == side - 1), ax.get_ylabel() * (column == 0), ax.get_title("left") * (row == 0)
        )
        if side > 1 and (old := ax.get_legend()) is not None:
            old.remove()
    if side > 1:
        grid[0, -1].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    return grid


def _outline(flat: EllipsoidBatch) -> Array:
    """Return a closed polygon around the part of an ellipse that is within its limits."""
    angles = np.linspace(0, 2 * np.pi, 241)
    outline = flat.center[0] + np.column_stack([np.cos(angles), np.sin(angles)]) @ flat.factors()[0].T
    if flat.limits is None:
        return outline
    within = np.asarray(Path(outline).clip_to_bbox(Bbox(np.concatenate(flat.bounds()))).vertices)
    return np.concatenate([within, within[:1]])


def _one(region: Ellipsoid | Regions) -> Ellipsoid:
    if isinstance(region, Regions) and len(region) == 1:
        return region[0]
    if not isinstance(region, Ellipsoid):
        raise ValueError(f"One region is drawn at a time, got {region!r:.60}. Pass regions[i].")
    return region


def _view_title(whole: Ellipsoid, view: Ellipsoid) -> str:
    d, left = len(whole.labels), len(view.labels)
    if view.is_empty:
        return "The cut is empty: the given values are outside"
    kind = "Shadow" if left == d else "Cut" if left == 2 else "Shadow of a cut"
    return "" if d == 2 else f"{kind} of a {d}-D region"
