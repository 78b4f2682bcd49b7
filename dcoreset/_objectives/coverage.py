"""Rows such that every row has one nearby, chosen by farthest-first traversal (Gonzalez, 1985)."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dcoreset._blocks.block import Block, Chosen, Floats, Ints
from dcoreset._blocks.matrix import Matrix
from dcoreset._objectives.shared.nearest import BATCH, Search, nearest
from dcoreset._objectives.shared.scaling import Scalable
from dcoreset._selection.candidates import Candidates, Kept, Outcome, Place, Selector, Verdict
from dcoreset._solver.geometry import Choice
from dcoreset._system.heartbeat import beat
from dcoreset._tree.node import Node
from dcoreset._tree.objective import PlainState

_SPARE, _LEAST_ROWS = 2, 512  # a node keeps twice the rows that its goal takes, and at least these
_FEW_COLUMNS = 8  # up to here it keeps more: rows are cheap, and each lowers the radius most
_FOR_ROOT = 64  # times the rows that the goal takes, which a level may pass up unchosen
# Where radii add up, the nodes below the root may use this share of eps. Each level leaves the
# second share of what it is offered to those above.
_BELOW_ROOT, _PASSED_ON = 0.7, 0.7
_TOKEN = 1e-12  # of the total weight, for a kept row that no row of any weight is nearest to


class Traversal:
    """Takes the row that is farthest from those chosen, again and again.

    The radius is then at most twice the least that as many rows can have.
    """

    def __init__(self, candidates: Candidates[object], start: Ints | None = None) -> None:
        self._rows = candidates.block.stored(slice(None))
        self._search, self._weights = Search(self._rows), _weights_of(candidates)
        if start is None or not len(start):
            # In many columns, a central row is the nearest for most others.
            start = np.array([self._search.central_row(self._weights)])
        self.chosen = start
        self._search.add(self._rows[start])

    @property
    def radius(self) -> float:
        return float(self._search.distances(self._search.squares.max()))

    def extend(self, size: int | None, radius: float | None = None) -> Self:
        """Until there are `size` rows, or every row is within `radius` of one, or equal to one."""
        size, radius = size or sys.maxsize, max(radius or 0.0, 0.0)
        while len(self.chosen) < size and self.radius > radius:
            rows = self._next_rows(size - len(self.chosen), radius)
            self._search.add(self._rows[rows])
            self.chosen = np.concatenate([self.chosen, rows])
            beat(len(self.chosen), self.radius)
        return self

    def choice(self) -> Choice:
        """The chosen rows, each with the weight of the rows that are nearest to it."""
        owners, order = self._search.owners, np.argsort(self.chosen)
        weights = np.bincount(owners, self._weights, len(self.chosen)).astype(np.float64)
        return Choice(self.chosen[order], _shared(weights, owners[self.chosen])[order])

    def _next_rows(self, most: int, radius: float) -> Ints:
        """The next steps, for as long as they stay inside a shortlist of the farthest rows.

        Distances only fall, so no other row can be next while one inside is farther than any
        outside was. That lets one matrix product update all rows for many steps.
        """
        squares = self._search.squares
        # Its own products should be few beside those of the update that follows.
        count = max(32, min(BATCH, 4 * most, 4 * len(self.chosen), len(squares) // 16))
        count = min(count, len(squares) - 1)
        order = np.argpartition(-squares, count)
        shortlist = np.sort(order[:count])
        squares, outside = squares[shortlist], squares[order[count]]
        between, steps = self._search.squares_among(shortlist), [int(squares.argmax())]
        while len(steps) < most:
            np.minimum(squares, between[steps[-1]], out=squares)
            step = int(squares.argmax())
            if squares[step] < outside or self._search.distances(squares[step]) <= radius:
                break
            steps.append(step)
        return shortlist[steps]


@dataclass(frozen=True)
class Counts(PlainState):
    """What a second pass finds. The first, which has no centres yet, leaves it empty."""

    weights: Floats = field(default_factory=lambda: np.empty(0))  # nearest to each centre
    radius: float = 0.0


@dataclass(frozen=True)
class Covering:
    """A node's choice. Every row is within the children's bound of a candidate, so radii add up."""

    candidates: Candidates[Counts]

    def inner(self) -> Kept | None:
        candidates, place, goal = self.candidates, self.candidates.place, self.candidates.place.goal
        eps, bound, level = goal.asked_eps, candidates.bound, place.address[0]
        needed = 1 if eps is not None else goal.size or 1
        # Choosing pays only if it halves the rows, and the root cannot take them all.
        share = max(2 * place.sample_size, _FOR_ROOT * needed // place.n_peers) if level else 0
        if (n_rows := candidates.block.shape[0]) <= max(share, 2 * self._room_for(needed)):
            return _kept(np.arange(n_rows), _weights_of(candidates), bound)
        traversal = Traversal(candidates)
        if eps is not None:
            needed = len(traversal.extend(goal.size, eps).chosen)
        if eps is not None and not goal.hopeful:
            allowed = eps * _BELOW_ROOT * (1 - _PASSED_ON ** (level + 1))
            traversal.extend(goal.size and self._room_for(goal.size), allowed - bound)
        choice = traversal.extend(self._room_for(needed)).choice()
        return _kept(choice.rows, choice.fractions, bound + traversal.radius)

    def root(self) -> Outcome:
        goal, bound = self.candidates.place.goal, self.candidates.bound
        # A second pass finds the rows that were missed. Without one, eps must leave room for them.
        radius = goal.eps and goal.eps - (0 if goal.hopeful else bound * (1 + 1e-12))
        traversal = Traversal(self.candidates, self.candidates.keep).extend(goal.size, radius)
        verdict = Verdict(0, bound + traversal.radius, is_bound=goal.hopeful or bound > 0)
        return Outcome(traversal.choice(), verdict)

    def judge(self, rows: Matrix, fractions: Floats) -> Verdict:
        """Of the centres of a second pass, whatever their weights."""
        return Verdict(self.candidates.state.radius, self.candidates.state.radius)

    def _room_for(self, needed: int) -> int:
        """How many rows the node passes up, if its goal takes `needed`."""
        place, (n_rows, width) = self.candidates.place, self.candidates.block.shape
        count, level = max(_SPARE * needed, min(place.sample_size, _LEAST_ROWS)), place.address[0]
        if width <= _FEW_COLUMNS:
            count *= 4 if level else 2
        if not place.goal.hopeful:  # higher nodes are few, so they can add less to the bound
            return count * (level + 1)
        # More rows fill the gaps between leaves. A lone leaf has none, and a short one small ones.
        useful = count if level else n_rows // 6 * (place.n_peers > 1)
        return max(_SPARE * needed, min(count, useful))


@dataclass(frozen=True)
class Recounting(Covering):
    """A second pass hands up only strays: rows farther than eps, which need more centres."""

    centres: Matrix

    def inner(self) -> Kept | None:
        candidates, goal = self.candidates, self.candidates.place.goal
        eps, n_centres = goal.asked_eps, self.centres.shape[0]
        if eps is None or candidates.state.radius <= eps or n_centres == goal.size:
            return None
        far = candidates.scores  # above the leaves, all candidates are strays
        strays = np.arange(candidates.block.shape[0]) if far is None else np.flatnonzero(far > eps)
        traversal = Traversal(
            replace(candidates, block=Chosen(candidates.block, strays), weights=None)
        )
        choice = traversal.extend(self._room_for(n_centres)).choice()
        return _kept(strays[choice.rows], choice.fractions, 0.0)

    def root(self) -> Outcome:
        candidates, goal = self.candidates, self.candidates.place.goal
        twins, distances = nearest(candidates.block, self.centres)
        if distances.any():  # there are strays, so the table is counted again with more centres
            traversal = Traversal(candidates, np.flatnonzero(distances == 0))
            choice = traversal.extend(goal.size, goal.eps).choice()
        else:
            choice = Choice(np.arange(len(twins)), _shared(candidates.state.weights, twins))
        return Outcome(choice, self.judge(self.centres, choice.fractions))


@dataclass(frozen=True, eq=False, repr=False)
class Coverage(Scalable[Counts]):
    """Choose rows so that every row has one nearby, which keeps rare kinds of row.

    The error is the largest Euclidean distance from a row to its nearest chosen row, and `eps` is
    such a distance. It is exact, but an upper bound after `merge` and in a `Stream`. A chosen row's
    weight is that of the rows nearest to it, which `Coreset.assign` names.

    Parameters
    ----------
    scale : bool or array
        True divides each column by its standard deviation (a constant one by 1), which takes a
        pass of its own. An array gives the divisors. Distances are those of the divided columns.
    """

    _name, _state, _recounts = "coverage", Counts, True

    def _measure(self, block: Block, weights: Floats | None, place: Place) -> Candidates[Counts]:
        return Candidates(Counts(), place, block, weights, weights)

    def _merge(self, nodes: Sequence[Node[Counts]], place: Place) -> tuple[Counts, float]:
        states = [node.state for node in nodes if node.state]
        weights, radius = np.sum([s.weights for s in states], axis=0), max(s.radius for s in states)
        return Counts(weights, radius), max(node.bound for node in nodes)

    def _selector(self, candidates: Candidates[Counts]) -> Selector:
        return Covering(candidates)

    def _judging(self, rows: Matrix) -> "Recount":
        return Recount(self._coordinates(rows, Counts()), scale=self.scale)

    def _explain(self, verdict: Verdict, state: Counts) -> str:
        units = "the data's units" if self.scale is False else "the scaled columns"
        return f"Every row is within a distance of {verdict.most:.3g} of a chosen one, in {units}."


@dataclass(frozen=True, eq=False, repr=False)
class Recount(Coverage):
    """The second pass, which finds the nearest of the chosen `centres` for every row."""

    centres: Matrix

    def _measure(self, block: Block, weights: Floats | None, place: Place) -> Candidates[Counts]:
        owners, distances = nearest(block, self.centres)
        counts = np.bincount(owners, weights, self.centres.shape[0]).astype(np.float64)
        state = Counts(counts, float(distances.max()))
        return Candidates(state, place, block, weights, weights, scores=distances)

    def _selector(self, candidates: Candidates[Counts]) -> Selector:
        return Recounting(candidates, self.centres)


def _weights_of(candidates: Candidates[object]) -> Floats:
    return np.ones(candidates.block.shape[0]) if candidates.weights is None else candidates.weights


def _kept(rows: Ints, weights: Floats, bound: float) -> Kept:
    choice = Choice.of(rows, weights)
    return Kept(choice, choice, bound)


def _shared(weights: Floats, twins: Ints) -> Floats:
    """Positive weights. Kept rows may be equal, and then share those of the first, their twin."""
    shares = weights[twins] / np.bincount(twins)[twins]
    return np.where(shares > 0, shares, _TOKEN * weights.sum())
