"""Fit scikit-learn's linear models on a coreset, and get what all the rows would give.

The data is the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004).
"""

import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, LinearRegression, Ridge

import dcoreset as dc

X, y = load_diabetes(return_X_y=True)

# One exact coreset serves every model, penalty and choice of columns.
exact = dc.summarize((X, y), dc.LeastSquares(), eps=0)
print(exact)
for model in LinearRegression(), Ridge(alpha=0.5), Lasso(alpha=0.1, tol=1e-12):
    full = clone(model).fit(X, y)
    small = model.fit(exact.points[:, :-1], exact.points[:, -1], sample_weight=exact.weights)
    gap = np.abs(small.coef_ - full.coef_).max() / np.abs(full.coef_).max()
    print(f"{type(model).__name__:16} coefficients differ by {gap:.0e}")
    assert gap < 1e-6

# With fewer rows, the error bounds how much worse the fit can be.
rough = dc.summarize((X, y), dc.LeastSquares(), eps=0.2)
print(rough)
small = LinearRegression().fit(X[rough.indices], y[rough.indices], sample_weight=rough.weights)
best = LinearRegression().fit(X, y)
ratio = np.sum((small.predict(X) - y) ** 2) / np.sum((best.predict(X) - y) ** 2)
bound = (1 + rough.error) / (1 - rough.error)
print(f"Its fit leaves {ratio:.3f} times the least squared residuals; the bound is {bound:.3f}.")
assert ratio <= bound
