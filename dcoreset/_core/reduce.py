"""The three steps of the tree: reduce a block, combine nodes, and finish at the root."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset._core.block import Block, Chosen, Dense, Floats, Ints
from dcoreset._core.fitting import Fitting
from dcoreset._core.moments import Moments, measure
from dcoreset._core.node import Goal, Node, Rows, join
from dcoreset._core.process import tuned_process
from dcoreset._core.protocol import MomentObjective, Objective, PairwiseObjective
from dcoreset._core.sampling import fewer_if_wide
from dcoreset._core.screening import BadValue, check_weights, find_usable_rows
from dcoreset._core.search import Choice
from dcoreset._core.thinning import Thinning


@dataclass(frozen=True)
class Step:
    """What a node below the root does. With no goal it only measures the moments."""

    objective: Objective
    goal: Goal | None
    spares: int
    alone: bool = False  # on its level


@dataclass(frozen=True)
class Summary:
    """The root, whose rows are the coreset."""

    node: Node  # its bound is the error
    missed: bool  # whether an eps was asked for and not met
    resolved: bool  # false where float64 could not see all the variation that the error is about


@dataclass(frozen=True)
class Verdict:
    """Limits on an error. They are equal wherever the moments determine it."""

    least: float
    most: float
    rounding: float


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
    node = join(nodes, step.objective)
    if node.rows is None or node.moments is None:
        return node
    rows = node.rows
    chooser = _chooser(step.objective, node, Dense(rows.features), rows.weights, _masses(rows))
    chosen, weights, masses, bound = _choose(chooser, step, node.moments)
    return replace(node, rows=rows.subset(chosen, weights, masses), bound=bound)


@tuned_process()
def finish(nodes: Sequence[Node], objective: Objective, goal: Goal) -> Summary:
    """The root."""
    node = join(nodes, objective)
    moments, rows = require_weight(node), node.rows
    assert rows is not None
    objective = objective._given(moments)
    chooser = _chooser(objective, node, Dense(rows.features), rows.weights, _masses(rows))
    choice, error = chooser.root(goal)
    frame = chooser.frame if isinstance(chooser, Fitting) else None
    missed = goal.eps is not None and not goal.met_by(error, frame.rounding if frame else 0.0)
    weights = choice.shares / choice.shares.sum() * moments.weight
    node = replace(node, rows=rows.subset(choice.rows, weights, weights), bound=error)
    return Summary(node, missed, frame is None or frame.resolves(rows.features))


@tuned_process()
def judge(node: Node, objective: Objective, points: Floats, weights: Floats) -> Verdict:
    """The error of any weighted rows for the data beneath `node`."""
    moments = require_weight(node)
    features = objective._features(Dense(points)).tile(0, len(points))
    shares = weights / moments.weight
    objective = objective._given(moments)
    if isinstance(objective, MomentObjective):
        frame = objective._frame(moments)
        error = frame.error(features, shares)
        return Verdict(error, error, frame.rounding)
    assert isinstance(objective, PairwiseObjective)
    assert node.rows is not None
    frame = objective._frame(node.rows.features, node.rows.weights / moments.weight)
    error = frame.error(features, shares)
    return Verdict(max(error - node.bound, 0), error + node.bound, frame.rounding)


def reproduces(objective: Objective, rows: Rows) -> bool:
    """Whether the objective maps these points to the features that were stored with them."""
    if rows.mapped is None:
        return not objective._maps_rows
    mapped = objective._features(Dense(rows.points)).tile(0, len(rows.points))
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
            "Leave out the columns that are mostly missing, with columns= (--columns)."
        )
    raise ValueError("All weights are zero, so no row counts. At least one must be positive.")


def _leaf(node: Node, block: Block, weights: Floats | None, step: Step) -> Node:
    features = step.objective._features(block)
    moments, distances = measure(features, weights, step.objective._rank(features.shape[1]))
    node = replace(node, moments=moments)
    if step.goal is None:
        return node
    chooser = _chooser(step.objective, node, features, weights, weights, distances)
    chosen, weights, masses, bound = _choose(chooser, step, moments)
    mapped = None if features is block else features.take(chosen)
    return replace(
        node, rows=Rows(chosen, block.take(chosen), mapped, weights, masses), bound=bound
    )


def _masses(rows: Rows) -> Floats:
    """Mostly the children's samples, but every row that they chose can be drawn."""
    return 0.9 * rows.masses + 0.1 * rows.weights


def _chooser(
    objective: Objective,
    node: Node,
    block: Block,
    weights: Floats | None,
    masses: Floats | None,
    distances: Floats | None = None,
) -> Fitting | Thinning:
    assert node.moments is not None
    if isinstance(objective, MomentObjective):
        return Fitting(objective, node.moments, block, weights, masses, distances)
    assert isinstance(objective, PairwiseObjective)
    rows = np.arange(block.shape[0])
    choice = Choice.of(rows, np.ones(len(rows)) if weights is None else weights)
    return Thinning(objective, block, choice, node.bound)


def _choose(
    chooser: Fitting | Thinning, step: Step, moments: Moments
) -> tuple[Ints, Floats, Floats, float]:
    """The rows that a node passes up, their weights and masses, and its bound."""
    assert step.goal is not None
    spares = fewer_if_wide(step.spares, len(moments.origin), least=32)
    if isinstance(chooser, Thinning):
        thinned = chooser.inner(step.goal, spares)
        weights = thinned.choice.shares * moments.weight
        return thinned.choice.rows, weights, weights, thinned.bound
    fitted, sample = chooser.inner(step.goal, spares, alone=step.alone)
    rows = np.union1d(fitted.rows, sample.rows)
    weights, masses = np.zeros((2, len(rows)))
    weights[np.searchsorted(rows, fitted.rows)] = fitted.shares * moments.weight
    masses[np.searchsorted(rows, sample.rows)] = sample.shares * moments.weight
    return rows, weights, masses, 0.0
