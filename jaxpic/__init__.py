"""Variable selection in JAX that says how sure it is."""

from jaxpic import core, datasets, rules
from jaxpic.core.families import Family
from jaxpic.core.loss import Loss
from jaxpic.methods.compare import compare
from jaxpic.methods.forward import forward
from jaxpic.methods.fsr import fsr
from jaxpic.methods.pic import pic
from jaxpic.methods.trees.fit import cart, pic_tree
from jaxpic.results.pic import PICSelection
from jaxpic.results.result import load
from jaxpic.results.selection import Selection
from jaxpic.results.tree import Tree

__all__ = [
    "Family",
    "Loss",
    "PICSelection",
    "Selection",
    "Tree",
    "cart",
    "compare",
    "core",
    "datasets",
    "forward",
    "fsr",
    "load",
    "pic",
    "pic_tree",
    "rules",
]
