"""Forests grown by scikit-learn and kept as plain arrays, so that they can be saved and outlive its version."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....arguments import Array
from ....solver.compiling import compiled
from ....threads import in_threads
from ...coordinates import exact

N_TREES = 64  # about 24 of them leave each row out of their bag
MAX_DEPTH = 24  # bounds the time of a prediction
BLOCK = 256  # rows, which go down a tree together
COARSE = 5  # a coarse leaf holds this many times the rows of a fine one


@dataclass(frozen=True, eq=False)
class Forest:
    """All trees' nodes in one table. A row goes to children[node, x[feature] > threshold]; a leaf leads to itself."""

    roots: Array  # (trees,)
    depths: Array  # (trees,)
    feature: Array  # (nodes,)
    threshold: Array  # (nodes,)
    children: Array  # (nodes, 2)
    leaf: Array  # (nodes,): a leaf's row of `values`
    values: Array  # (leaves, outputs)

    def __post_init__(self) -> None:
        # The compiled walk checks no index, and these arrays may come from a file.
        nodes = len(self.feature)
        shapes = [self.threshold.shape, self.leaf.shape, self.children.shape, self.depths.shape, self.values.ndim]
        limits = [(self.roots, nodes), (self.children, nodes), (self.leaf, len(self.values)), (self.depths, 1000)]
        in_range = all(
            a.dtype == np.int32 and 0 <= a.min() <= a.max() < top for a, top in [*limits, (self.feature, 2**30)]
        )
        if shapes != [(nodes,), (nodes,), (nodes, 2), self.roots.shape, 2] or not in_range:
            raise ValueError("a forest's node table is inconsistent")

    def predict(self, features: Array, votes: Array | None = None) -> Array:
        """Return the mean of each row's leaves. `votes` (trees, n) says which trees may speak for which row."""
        if features.shape[1] <= self.feature.max():
            raise ValueError("The forest needs more features than it was given. Calibrate again.")
        out = np.zeros((len(features), self.values.shape[1]))
        if votes is None:
            votes = np.ones((len(self.roots), len(features)), dtype=bool)
        _walk(
            features,
            self.roots,
            self.depths,
            self.feature,
            self.threshold,
            self.children,
            self.leaf,
            self.values,
            votes,
            out,
        )
        return out / np.maximum(votes.sum(axis=0), 1)[:, None]


def grow(
    features: Array,
    targets: Array,
    rng: np.random.Generator,
    *,
    leaf_rows: int,
    coarse: bool = False,
    trees: int = N_TREES,
) -> tuple[Forest, Array]:
    """Return a forest of extremely randomised trees and its out-of-bag predictions.

    With `coarse`, it has twice the outputs: after each leaf's mean comes that of the larger branch around it.
    """
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    n = len(features)
    leaf_rows = max(leaf_rows, n * leaf_rows // 4000)
    compact = np.asfortranarray(features, dtype=np.float32)
    targets = np.ascontiguousarray(exact(targets))
    counts = rng.multinomial(n, np.full(n, 1 / n), size=trees)
    tried = max(1, min(features.shape[1] // 2 + 1, 48))

    def grow_tree(task: tuple[Array, int]) -> tuple[Array, ...]:
        weights, seed = task
        model = ExtraTreeRegressor(
            min_samples_leaf=leaf_rows, max_features=tried, max_depth=MAX_DEPTH, random_state=seed
        )
        with config_context(skip_parameter_validation=True):
            tree = model.fit(compact, targets, sample_weight=weights.astype(float), check_input=False).tree_
        nodes = np.arange(tree.node_count)
        is_leaf = tree.children_left < 0
        children = np.where(
            is_leaf[:, None], nodes[:, None], np.column_stack([tree.children_left, tree.children_right])
        )
        values = [tree.value[is_leaf, :, 0]]
        if coarse:
            branches = _branches(children, tree.n_node_samples >= COARSE * leaf_rows)
            values.append(tree.value[branches[is_leaf], :, 0])
        return np.array(tree.max_depth), tree.feature.clip(0), tree.threshold, children, is_leaf, np.hstack(values)

    tasks = list(zip(counts, rng.integers(2**31 - 1, size=trees).tolist(), strict=True))
    n_jobs = -1 if n > 800 else 1  # a small tree is too quick to be worth a thread
    depths, feature, threshold, children, is_leaf, values = zip(*in_threads(grow_tree, tasks, n_jobs), strict=True)
    roots = np.cumsum([0, *map(len, feature)])[:-1]
    forest = Forest(
        roots=roots.astype(np.int32),
        depths=np.array(depths, dtype=np.int32),
        feature=np.concatenate(feature).astype(np.int32),
        threshold=np.concatenate(threshold),
        children=np.concatenate([part + root for part, root in zip(children, roots, strict=True)]).astype(np.int32),
        leaf=(np.concatenate(is_leaf).cumsum() - 1).clip(0).astype(np.int32),
        values=np.concatenate(values),
    )
    unseen = counts == 0
    return forest, forest.predict(features, unseen | ~unseen.any(axis=0))


def _branches(children: Array, is_large: Array) -> Array:
    """Return each node's nearest large ancestor, which is itself if it is large, or else the root."""
    nodes = np.arange(len(children))
    inner = children[:, 0] != nodes
    above = np.zeros_like(nodes)
    above[children[inner]] = nodes[inner, None]
    above = np.where(is_large, nodes, above)
    for _ in range(MAX_DEPTH.bit_length()):
        above = above[above]
    return above


@compiled
def _walk(
    features: Array,
    roots: Array,
    depths: Array,
    feature: Array,
    threshold: Array,
    children: Array,
    leaf: Array,
    values: Array,
    votes: Array,
    out: Array,
) -> None:
    # A block of rows goes down a tree a level at a time, with no branch to mispredict.
    at = np.zeros(BLOCK, dtype=np.uint32)
    for tree in range(len(roots)):
        for start in range(0, len(features), BLOCK):
            rows = features[start : start + BLOCK]
            for i in range(len(rows)):
                at[i] = roots[tree]
            for _ in range(depths[tree]):
                for i in range(len(rows)):
                    node = at[i]
                    at[i] = children[node, np.uint32(rows[i, np.uint32(feature[node])] > threshold[node])]
            for i in range(len(rows)):
                if votes[tree, start + i]:
                    found = leaf[at[i]]
                    for j in range(values.shape[1]):
                        out[start + i, j] += values[found, j]
