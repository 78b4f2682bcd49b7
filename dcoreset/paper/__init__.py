"""The published algorithms, in plain NumPy, to be read beside the paper.

The paper is Maalouf, Jubran, Tukan and Feldman, *Faster PAC Learning and Smaller Coresets via
Smoothed Analysis* (2020). Every function returns ``(indices, weights)``, a pair that
`dcoreset.certify` accepts. Where a function departs from the paper, its Notes say how and why.
"""

from dcoreset.paper._frank_wolfe import fast_frank_wolfe, frank_wolfe
from dcoreset.paper._lifting import dim_coreset, one_mean_coreset, vector_coreset
from dcoreset.paper._sampled import sampled_coreset

__all__ = [
    "dim_coreset",
    "fast_frank_wolfe",
    "frank_wolfe",
    "one_mean_coreset",
    "sampled_coreset",
    "vector_coreset",
]
