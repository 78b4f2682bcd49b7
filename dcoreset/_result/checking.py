"""Hold a coreset against a table that has been measured, for `certify` and `verify`."""

import math

from scipy.linalg import norm

from dcoreset._blocks.matrix import Matrix, differing_rows
from dcoreset._moments.moments import Moments
from dcoreset._result.coreset import Coreset
from dcoreset._selection.candidates import Verdict
from dcoreset._tree.node import Node
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import judge, require_weight

# Another pass may cut the table elsewhere, and so round its sums otherwise. All are relative.
_WEIGHT_TOLERANCE, _MOMENT_TOLERANCE, _ERROR_TOLERANCE = 1e-9, 1e-8, 1e-4


def error_on(table: Node, objective: Objective, coreset: Coreset) -> Verdict:
    return judge(table, objective, coreset._rows.points, coreset.weights)


def confirm(coreset: Coreset, table: Node, picked: Matrix) -> tuple[bool, str]:
    """Whether the coreset is of this table, whose rows at its indices are `picked`, and why."""
    if len(changed := coreset.indices[differing_rows(picked, coreset._rows.points)]):
        return False, (
            f"{len(changed):,} of the coreset's rows differ from the source's, "
            f"first row {changed[0]}."
        )
    moments, claimed = require_weight(table), float(coreset.weights.sum())
    if not math.isclose(total := moments.weight, claimed, rel_tol=_WEIGHT_TOLERANCE):
        return False, f"the source's total weight is {total:.12g}, the coreset's {claimed:.12g}."
    verdict, saved = error_on(table, coreset.objective, coreset), coreset.error
    found = f"{verdict.most:.6g}"
    if verdict.least < verdict.most:
        found = f"between {verdict.least:.6g} and {found}"
    slack = _ERROR_TOLERANCE * saved + verdict.rounding
    if verdict.least > saved + slack or (not coreset._is_bound and verdict.most < saved - slack):
        return False, f"the error on this data is {found}, not the saved {saved:.6g}."
    # A bound holds for many tables, so it says little about whether this one is the same.
    if coreset._is_bound and not _agree(moments, coreset._moments):
        return False, "the source's mean or variance is not the one that was summarized."
    return True, (
        f"the {len(coreset):,} rows are the source's, and the error is {found} "
        f"(saved: {saved:.6g}{', an upper bound' * coreset._is_bound})."
    )


def _agree(found: Moments, saved: Moments) -> bool:
    shift = norm((found.origin - saved.origin) + (found.offset - saved.offset))
    return bool(max(shift, abs(found.spread - saved.spread)) <= _MOMENT_TOLERANCE * saved.spread)
