"""scikit-learn estimators. Their parameters are the options of the functions that they wrap."""

from jaxpic.inputs.cautions import import_extra

import_extra("sklearn", "scikit-learn", "jaxpic.sklearn")

# Pickles of earlier releases look for these classes here.
from jaxpic.sklearn.selection import (  # noqa: E402
    DiscoverClassifier,
    DiscoverRegressor,
    DiscoverSelector,
    PICClassifier,
    PICRegressor,
    PICSelector,
)
from jaxpic.sklearn.trees import (  # noqa: E402
    CARTClassifier,
    CARTRegressor,
    PICBoostClassifier,
    PICBoostRegressor,
    PICForestClassifier,
    PICForestRegressor,
    PICTreeClassifier,
    PICTreeRegressor,
)

__all__ = [
    "CARTClassifier",
    "CARTRegressor",
    "DiscoverClassifier",
    "DiscoverRegressor",
    "DiscoverSelector",
    "PICBoostClassifier",
    "PICBoostRegressor",
    "PICClassifier",
    "PICForestClassifier",
    "PICForestRegressor",
    "PICRegressor",
    "PICSelector",
    "PICTreeClassifier",
    "PICTreeRegressor",
]
