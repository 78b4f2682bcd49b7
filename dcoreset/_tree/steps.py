"""The three steps of the tree: reduce a block, combine nodes, and finish at the root."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset._blocks.block import Block, Chosen, Floats, Held, Ints
from dcoreset._blocks.matrix import Matrix
from dcoreset._blocks.screening import BadValue, check_weights, find_usable_rows
from dcoreset._moments.moments import Moments, moments_of
from dcoreset._moments.scatter import Detail
from dcoreset._selection.candidates import Candidates, Verdict
from dcoreset._selection.goal import Goal, Place
from dcoreset._system.threads import tuned_process
from dcoreset._tree.node import Node, Rows, join
from dcoreset._tree.objective import Objective

# A node draws mostly from its children's samples, but every row that they chose can be drawn.
_FROM_SAMPLES, _FROM_CORESETS = 0.9, 0.1
_DOMINANT = 0.99  # of the variance


@dataclass(frozen=True)
class Step:
    """What a node below the root does, and where in the tree it stands."""

    objective: Objective
    goal: Goal
    sample_size: int
    n_peers: int  # the nodes on its level, itself included
    table_rows: int | None = None  # in the whole table, if known
    measuring: bool = False  # keep no more rows than judging a subset needs

    @property
    def place(self) -> Place:
        return Place(self.goal, self.n_peers, self.table_rows)


@dataclass(frozen=True)
class Summary:
    """The root, whose rows are the coreset."""

    node: Node  # its bound is the error
    missed: bool  # whether an eps was asked for and not met
    resolved: bool  # false where float64 could not see all the variation that the error is about
    dominant: int | None = None  # the column that holds nearly all the variance, if one does


@tuned_process()
def reduce_block(block: Block, weights: Floats | None, step: Step, *, omit: bool) -> Node:
    """A leaf. With `omit`, rows that hold NaN or infinity are left out."""
    n_rows = block.shape[0]
    if n_rows == 0:
        return Node(0)
    kept = find_usable_rows(block, omit=omit) if omit or step.objective._maps_rows else None
    node = Node(n_rows, n_omitted=0 if kept is None else n_rows - len(kept))
    if weights is not None:
        check_weights(weights)
        counted = weights > 1e-300 * weights.max()
        if not counted.all():
            kept = find_usable_rows(block, omit=False) if kept is None else kept
            kept = kept[counted[kept]]
    if kept is None or len(kept) == n_rows:
        return _leaf(node, block, weights, step)
    if not len(kept):
        return node
    try:
        node = _leaf(node, Chosen(block, kept), None if weights is None else weights[kept], step)
    except BadValue as bad:
        raise bad.among(kept) from None
    if node.rows is None:
        return node
    return replace(node, rows=replace(node.rows, indices=kept[node.rows.indices]))


@tuned_process()
def combine(nodes: Sequence[Node], step: Step) -> Node:
    """An inner node."""
    node = join(nodes, step.objective, step.place)
    if node.rows is None or node.moments is None:
        return node
    chosen, weights, sample_weights, bound = _choose(_candidates(node, step.objective), step)
    return replace(node, rows=node.rows.subset(chosen, weights, sample_weights), bound=bound)


@tuned_process()
def finish(nodes: Sequence[Node], objective: Objective, goal: Goal) -> Summary:
    """The root."""
    node = join(nodes, objective, Place(goal, 1, sum(node.n_rows for node in nodes)))
    moments, rows = require_weight(node), node.rows
    assert rows is not None
    selector = objective._given(moments)._selector(_candidates(node, objective))
    choice, verdict = selector.root(goal)
    missed = goal.eps is not None and not goal.met_by(verdict.most, verdict.rounding)
    weights = choice.fractions / choice.fractions.sum() * moments.weight
    node = replace(node, rows=rows.subset(choice.rows, weights, weights), bound=verdict.most)
    return Summary(node, missed, selector.resolves(), _dominant(rows, objective))


@tuned_process()
def judge(node: Node, objective: Objective, points: Matrix, weights: Floats) -> Verdict:
    """The error of any weighted rows for the data beneath `node`."""
    moments = require_weight(node)
    features = objective._features(Held(points)).stored(slice(None))
    selector = objective._given(moments)._selector(_candidates(node, objective))
    return selector.judge(features, weights / moments.weight)


def reproduces(objective: Objective, rows: Rows) -> bool:
    """Whether the objective maps these points to the features that were stored with them."""
    if rows.mapped is None:
        return not objective._maps_rows
    mapped = objective._features(Held(rows.points)).tile(0, len(rows.indices))
    tolerance = 1e-6 * np.abs(rows.mapped).max(axis=0)
    return mapped.shape == rows.mapped.shape and bool(
        np.all(np.abs(mapped - rows.mapped) <= tolerance)
    )


def require_weight(node: Node) -> Moments:
    if node.moments is not None:
        return node.moments
    if node.n_rows == 0:
        raise ValueError("The data has no rows, so there is nothing to summarize.")
    if node.n_omitted == node.n_rows:
        raise ValueError(
            f'All {node.n_rows:,} rows hold NaN or infinity, so nan_policy="omit" leaves no rows. '
            "Leave out the columns that are mostly missing with columns= (--columns), or those "
            "that always are with Table(data, drop_empty=True) (--drop-empty)."
        )
    raise ValueError("All weights are zero, so no row counts. At least one must be positive.")


def _dominant(rows: Rows, objective: Objective) -> int | None:
    """Judged on the root's importance sample, whose shares of the variance are near the data's."""
    if not objective._follows_units() or rows.points.shape[1] == 1:
        return None
    sampled = np.flatnonzero(rows.sample_weights)
    sample, weights = Chosen(Held(rows.points), sampled), rows.sample_weights[sampled]
    scatter = moments_of(sample, weights, Detail(diagonal=True))[0].scatter
    assert scatter is not None
    shares = scatter.factor.sum(axis=0) ** 2
    return int(shares.argmax()) if shares.max() > _DOMINANT else None


def _leaf(node: Node, block: Block, weights: Floats | None, step: Step) -> Node:
    features = step.objective._features(block)
    place = replace(step.place, is_sparse=features.is_sparse)
    detail = step.objective._detail(features.shape[1], place)
    moments, distances = moments_of(features, weights, detail)
    node = replace(node, moments=moments)
    if step.measuring and step.objective._measuring_goal is None:
        return node
    candidates = Candidates(moments, features, weights, weights, distances=distances)
    chosen, weights, sample_weights, bound = _choose(candidates, step)
    mapped = features.take(chosen) if step.objective._maps_rows else None
    return replace(
        node, rows=Rows(chosen, block.stored(chosen), mapped, weights, sample_weights), bound=bound
    )


def _candidates(node: Node, objective: Objective) -> Candidates:
    moments, rows = require_weight(node), node.rows
    if rows is None:  # the pass only measured
        return Candidates(moments, Held(np.empty((0, len(moments.origin)))), None, None)
    mixed = _FROM_SAMPLES * rows.sample_weights + _FROM_CORESETS * rows.weights
    block = objective._features(Held(rows.points)) if rows.mapped is None else Held(rows.mapped)
    return Candidates(moments, block, rows.weights, mixed, node.bound)


def _choose(candidates: Candidates, step: Step) -> tuple[Ints, Floats, Floats, float]:
    """The rows that a node passes up, their two sets of weights, and its bound."""
    moments, selector = candidates.moments, step.objective._selector(candidates)
    kept = selector.inner(step.goal, step.sample_size, step.n_peers)
    fitted, sample = kept.coreset, kept.sample
    rows = np.union1d(fitted.rows, sample.rows)
    weights, sample_weights = np.zeros((2, len(rows)))
    weights[np.searchsorted(rows, fitted.rows)] = fitted.fractions * moments.weight
    sample_weights[np.searchsorted(rows, sample.rows)] = sample.fractions * moments.weight
    return rows, weights, sample_weights, kept.bound
