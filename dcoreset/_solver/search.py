"""Driving the solver to an error or a size, over more rows than its pool holds."""

from dataclasses import dataclass

import numpy as np

from dcoreset._blocks.block import Block, Floats, Ints, tile_rows, tiles
from dcoreset._solver.active_set import ActiveSet
from dcoreset._solver.geometry import Geometry

# The solver takes minutes and a gigabyte for this many rows, and its time grows with their cube.
MOST_ROWS = 4096
_FIRST_MILESTONE = 128
# Refinement stops when its steps have cost about this many multiplications.
_REFINEMENT_WORK = 6e8
_MOST_ROUNDS = 8
# From this size on, a step over the whole pool waits on memory, and exchanging rows within its most
# promising part does as well in a third of the time.
_NARROW_FROM, _NARROW_POOL = 64, 2048


@dataclass(frozen=True)
class Choice:
    """Increasing rows of a block, with positive fractions that sum to one."""

    rows: Ints
    fractions: Floats

    @classmethod
    def of(cls, rows: Ints, weights: Floats) -> "Choice":
        order = np.argsort(rows)
        return cls(rows[order], weights[order] / weights.sum())

    def __len__(self) -> int:
        return len(self.rows)


class Search:
    """A solver on a pool of the block's rows, which takes in better rows when it needs them."""

    def __init__(self, geometry: Geometry, block: Block, pool: Ints) -> None:
        self._geometry, self._block = geometry, block
        self._priced_at = np.inf
        self._work = 0.0
        self._use(pool)

    @property
    def choice(self) -> Choice:
        return Choice.of(self._pool[self._solver.rows], self._solver.weights)

    def reach(
        self, eps: float, most: int, *, sparing: bool = False, may_give_up: bool = False
    ) -> bool:
        """Add rows until the error is at most `eps`; false if `most` rows do not get there.

        The certificate is checked only when the residual says that it may pass. To be `sparing`
        of rows takes smaller strides, and so more checks. A search that `may_give_up` does so
        once even twice its present rate of convergence would take more than `most` rows.
        """
        due, milestone, earlier = np.inf, _FIRST_MILESTONE, 0.0
        while self._solver.size < most and self._grow():
            reviewing = may_give_up and self._solver.size >= milestone
            if not (reviewing or self._solver.residual <= due):
                continue
            error = self._check(eps)
            if error <= eps:
                return True
            stride = min((eps / error) ** 0.5, 0.98) if sparing else 0.85 * eps / error
            due = self._solver.residual * max(stride, 0.3 if sparing else 0.15)
            if reviewing:
                halving = max(earlier / error, 2**0.5)  # what doubling the rows achieved
                doublings = np.log(error / eps) / np.log(halving) / 2
                if earlier and doublings > np.log2(most / milestone):
                    return False
                milestone, earlier = 2 * milestone, error
        return self._check(eps) <= eps

    def fill(self, size: int) -> None:
        """Add rows up to `size`, unless they come to displace others more than they add."""
        for _ in range(500 + size * 3 // 2):
            if self._solver.size >= size or not self._grow():
                break

    def fewest(self, eps: float) -> Choice:
        """From rows that meet `eps`, exchange rows for as long as fewer can meet it."""
        best, failures, self._work = self.choice, 0, 0.0
        while len(best) > 1 and failures < 4 and self._work < _REFINEMENT_WORK:
            failures += 1
            self._exchange(len(best) - 1, failures)
            while self._check(eps) <= eps:
                best, failures = self.choice, 0
                if len(best) == 1:
                    break
                self._exchange(len(best) - 1 - len(best) // 64, 0)
        return best

    def best(self, size: int) -> tuple[Choice, float]:
        """From at most `size` rows, exchange rows and keep the choice of least error."""
        rounds, self._work = [(self._solver.residual, self.choice)], 0.0
        while len(rounds) <= _MOST_ROUNDS and self._work < _REFINEMENT_WORK:
            if self._solver.size < size or self._solver.residual < 1e-7:
                break
            if len(rounds) == 1 and size >= _NARROW_FROM:
                self._narrow(max(_NARROW_POOL, 8 * size))
            self._exchange(size, len(rounds))
            self.fill(size)
            rounds.append((self._solver.residual, self.choice))
        rounds.sort(key=lambda entry: entry[0])
        width = self._block.shape[1]
        choices = [choice for _, choice in rounds[: max(1, int(_REFINEMENT_WORK / 20 / width**3))]]
        errors = [self._geometry.error(self._block.take(c.rows), c.fractions) for c in choices]
        return choices[int(np.argmin(errors))], min(errors)

    def _exchange(self, size: int, attempt: int) -> None:
        """Add rows (none at attempt 0), then drop the least useful until `size` are left."""
        solver = self._solver
        extra = attempt and size // (2 if attempt % 3 == 0 else 4) + attempt
        for _ in range(extra):
            if not solver.grow():
                break
        self._work += extra * len(self._pool) * (self._block.shape[1] + 3 * size)
        while solver.size > size:
            solver.shrink()

    def _narrow(self, count: int) -> None:
        if 1.5 * count < len(self._pool):
            pool = self._pool[self._solver.promising(count)]
            self._use(pool, np.searchsorted(pool, self._pool[self._solver.rows]))

    def _check(self, eps: float) -> float:
        choice = self.choice
        return self._geometry.check(self._block.take(choice.rows), choice.fractions, eps)

    def _grow(self) -> bool:
        if 3 * self._solver.size > len(self._pool):
            self._price(keep=self._pool)
        if self._solver.grow():
            return True
        if not 1e-7 < self._solver.residual < 0.99 * self._priced_at:
            return False
        self._priced_at = self._solver.residual
        return self._price(keep=self._pool[self._solver.rows]) and self._solver.grow()

    def _price(self, keep: Ints) -> bool:
        """Make a new pool of `keep` and the block's rows that point most along the residual."""
        n_rows, width = self._block.shape
        if len(self._pool) == n_rows:
            return False
        choice = self._pool[self._solver.rows]
        order = np.argsort(choice)
        support = self._geometry.kernel(self._block.take(choice[order]))
        slopes = np.empty(n_rows)
        for span, tile in tiles(self._block, max(128, tile_rows(width + len(choice)))):
            kernel = self._geometry.kernel(tile)
            reached = self._solver.weights[order] @ support.between(slice(None), kernel)
            slopes[span] = (kernel.target - reached) / np.sqrt(kernel.diagonal)
        slopes[keep] = -np.inf
        ranked = np.argsort(-slopes, kind="stable")
        # Repeated rows tie; one of each is enough, and leaves room for others.
        repeat = np.concatenate([[False], slopes[ranked[1:]] == slopes[ranked[:-1]]])
        ranked = np.concatenate([ranked[~repeat], ranked[repeat]])
        pool = np.union1d(keep, ranked[: len(self._pool) + 1])
        self._use(pool, np.searchsorted(pool, choice))
        return True

    def _use(self, pool: Ints, start: Ints | None = None) -> None:
        self._pool = pool
        n_rows = self._block.shape[0]
        rows = self._block.tile(0, n_rows) if len(pool) == n_rows else self._block.take(pool)
        self._solver = ActiveSet(self._geometry.kernel(rows), start)
