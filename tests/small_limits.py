"""Objectives with small limits, so that small tables take the paths of large ones."""

from dataclasses import replace

import dcoreset as dc
from dcoreset._selection.fitting import Fitting, Limits


class SmallKDE(dc.KDE):
    """Thins in cells from 2,048 rows on."""

    def _selector(self, candidates):
        return replace(super()._selector(candidates), exact_rows=2048)


class SmallPCA(dc.PCA):
    """Finds exact coresets of up to 20 rows."""

    def _selector(self, candidates):
        return Fitting(self, candidates, Limits(exact_rows=20))


class FrugalMean(dc.Mean):
    """Its nodes carry up no more than their samples."""

    def _selector(self, candidates):
        return Fitting(self, candidates, Limits(level_bytes=1))
