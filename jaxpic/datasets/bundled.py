"""Data that ships with the package."""

from importlib import import_module
from importlib.resources import files
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np


class Dataset(NamedTuple):
    """A data set: the predictors `X`, the response `y` and the `names` of X's columns.

    X and y are NumPy arrays, or with `as_frame=True` a pandas data frame and a series.
    """

    X: Any
    y: Any
    names: list[str]


def diabetes(*, as_frame: bool = False) -> Dataset:
    """The diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), in raw units.

    For 442 patients, X holds age, sex, body mass index, blood pressure and six serum measurements,
    and y measures how far the disease had progressed a year later. The values are those of the
    copy that scikit-learn distributes.

    Args:
        as_frame: Return X as a pandas data frame and y as a series, so that results name the
            columns. It needs pandas.

    Returns:
        The named tuple `(X, y, names)`, with X shaped (442, 10).

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> X.shape, names[:4]
    ((442, 10), ['age', 'sex', 'bmi', 'bp'])
    >>> jaxpic.datasets.diabetes(as_frame=True).X["bmi"].head(2).tolist()
    [32.1, 21.6]
    """
    header, *rows = (files(__package__) / "diabetes.csv").read_text().splitlines()
    table = np.loadtxt(rows, delimiter=",")
    data = Dataset(table[:, :-1].copy(), table[:, -1].copy(), header.split(",")[:-1])
    return _framed(data) if as_frame else data


def quadratic_diabetes(*, as_frame: bool = False) -> Dataset:
    """The diabetes data with 64 columns: the ten, their 45 products, and nine squares.

    Products and squares are those of the centred columns. Sex has two values, and so no square.
    `as_frame` is as for `diabetes`.

    Returns:
        The named tuple `(X, y, names)`, with X shaped (442, 64).

    >>> import jaxpic
    >>> jaxpic.datasets.quadratic_diabetes()[2][9:12]
    ['s6', 'age*sex', 'age*bmi']
    """
    X, y, names = diabetes()
    centred = X - X.mean(axis=0)
    pairs = [*combinations(range(10), 2), *((j, j) for j in range(10) if names[j] != "sex")]
    products = [centred[:, i] * centred[:, j] for i, j in pairs]
    labels = [f"{names[i]}^2" if i == j else f"{names[i]}*{names[j]}" for i, j in pairs]
    data = Dataset(np.column_stack([X, *products]), y, names + labels)
    return _framed(data) if as_frame else data


def _framed(data: Dataset) -> Dataset:
    try:
        pandas = import_module("pandas")
    except ImportError as error:
        raise ImportError("as_frame=True needs pandas. Run: pip install pandas") from error
    X = pandas.DataFrame(data.X, columns=data.names)
    return Dataset(X, pandas.Series(data.y, name="progression"), data.names)
