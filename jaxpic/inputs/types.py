"""Names for the kinds of argument that users pass.

They come from libraries that need not be installed, and are told apart when they are read. So to a
type checker each is `Any`, and its name tells the reader what is accepted.
"""

from typing import Any, TypeAlias

# An array of NumPy or JAX, a list, or anything else that converts to an array.
ArrayLike: TypeAlias = Any

# One value for each row: an `ArrayLike`, a series, a categorical or a frame of one column.
Vector: TypeAlias = Any

# Rows and columns: a matrix, a data frame, a sparse or mapped matrix, or files of genotypes.
TableLike: TypeAlias = Any

# A `Vector`, the name of a column of X, or for survival a pair of either.
ResponseLike: TypeAlias = Any

# Some columns of X: a name or a position, or several.
ColumnChoice: TypeAlias = Any

# A square matrix or frame, the path of one, genotypes to compute it from, or "auto".
KinshipLike: TypeAlias = Any

# One of the values of y or of a factor.
Label: TypeAlias = bool | int | float | str

# A non-negative int, or one JAX key.
Key: TypeAlias = Any

# "all", a number of devices, or some JAX devices: one, a list or a mesh.
Devices: TypeAlias = Any
