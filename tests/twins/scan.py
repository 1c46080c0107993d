"""A response's p-value, by a regression for every column and draw."""

import numpy as np


def best_share(X, kept, residual):
    """The greatest share of what `kept` leaves of `residual` that one column explains."""

    def rss(design):
        return np.sum((residual - design @ np.linalg.lstsq(design, residual)[0]) ** 2)

    return max(1 - rss(np.column_stack([kept, x])) / rss(kept) for x in X.T)


def pvalue(X, covariates, y, orders, signs):
    """The p-value, if a draw reaches the best column, and how many draws it rests on."""
    kept = np.column_stack([np.ones(len(y)), covariates])
    hat = kept @ np.linalg.pinv(kept)
    residual, real = y - hat @ y, best_share(X, kept, y)
    counts = np.zeros(2, int)
    for number, (order, sign) in enumerate(zip(orders, signs, strict=True), 1):
        moved = residual[order], sign * residual / (1 - np.diag(hat))
        counts += [best_share(X, kept, each) >= real for each in moved]
        if counts.max() == 16 and number <= 160:
            return 16 / number, number
    return (counts.max() + 1) / (len(orders) + 1), len(orders)
