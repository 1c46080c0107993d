"""Variable selection in JAX that says how sure it is."""

from jaxpic import core, datasets
from jaxpic.methods.pic import pic
from jaxpic.results.pic import PICSelection
from jaxpic.results.selection import Selection

__all__ = ["PICSelection", "Selection", "core", "datasets", "pic"]
