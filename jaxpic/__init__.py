"""Variable selection in JAX that says how sure it is."""

from jaxpic import core, datasets, rules
from jaxpic.core.models.families import Family
from jaxpic.core.models.loss import Loss
from jaxpic.methods.compare import compare
from jaxpic.methods.forward import forward
from jaxpic.methods.fsr import fsr
from jaxpic.methods.penalties.dantzig import dantzig
from jaxpic.methods.penalties.lars import lars
from jaxpic.methods.penalties.lasso import elastic_net, group_lasso, lasso
from jaxpic.methods.penalties.ridge import ridge
from jaxpic.methods.pic import pic
from jaxpic.methods.pursuit import omp, stagewise
from jaxpic.methods.screening.pc import pc_simple
from jaxpic.methods.screening.sis import isis, sis
from jaxpic.methods.screening.streamwise import streamwise
from jaxpic.methods.subsets.exhaustive import best_subset
from jaxpic.methods.subsets.grouping import grouping_search
from jaxpic.methods.subsets.stepwise import backward, stepwise
from jaxpic.methods.trees.fit import cart, pic_tree
from jaxpic.results.result import load
from jaxpic.results.selection import Selection
from jaxpic.results.tree import Tree

__all__ = [
    "Family",
    "Loss",
    "Selection",
    "Tree",
    "backward",
    "best_subset",
    "cart",
    "compare",
    "core",
    "dantzig",
    "datasets",
    "elastic_net",
    "forward",
    "fsr",
    "group_lasso",
    "grouping_search",
    "isis",
    "lars",
    "lasso",
    "load",
    "omp",
    "pc_simple",
    "pic",
    "pic_tree",
    "ridge",
    "rules",
    "sis",
    "stagewise",
    "stepwise",
    "streamwise",
]
