"""Data that ships with the package."""

from importlib.resources import files
from itertools import combinations
from typing import NamedTuple

import numpy as np


class Dataset(NamedTuple):
    """A data set: the predictors `X`, the response `y` and the `names` of X's columns."""

    X: np.ndarray
    y: np.ndarray
    names: list[str]


def diabetes() -> Dataset:
    """The diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), in raw units.

    For 442 patients, X holds age, sex, body mass index, blood pressure and six serum measurements,
    and y measures how far the disease had progressed a year later. The values are those of the
    copy that scikit-learn distributes.

    >>> import jaxpic
    >>> X, y, names = jaxpic.datasets.diabetes()
    >>> X.shape, names[:4]
    ((442, 10), ['age', 'sex', 'bmi', 'bp'])
    """
    header, *rows = (files(__package__) / "diabetes.csv").read_text().splitlines()
    table = np.loadtxt(rows, delimiter=",")
    return Dataset(table[:, :-1].copy(), table[:, -1].copy(), header.split(",")[:-1])


def quadratic_diabetes() -> Dataset:
    """The diabetes data with 64 columns: the ten, their 45 products, and nine squares.

    Products and squares are those of the centred columns. Sex has two values, and so no square.

    >>> import jaxpic
    >>> jaxpic.datasets.quadratic_diabetes()[2][9:12]
    ['s6', 'age*sex', 'age*bmi']
    """
    X, y, names = diabetes()
    centred = X - X.mean(axis=0)
    pairs = [*combinations(range(10), 2), *((j, j) for j in range(10) if names[j] != "sex")]
    products = [centred[:, i] * centred[:, j] for i, j in pairs]
    labels = [f"{names[i]}^2" if i == j else f"{names[i]}*{names[j]}" for i, j in pairs]
    return Dataset(np.column_stack([X, *products]), y, names + labels)
