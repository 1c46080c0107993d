"""Variable selection in JAX that says how sure it is."""

from jaxpic import _moved, core, datasets, rules
from jaxpic.cohort import cis_windows, read_genotypes, read_phenotypes
from jaxpic.core.cache import enable_cache
from jaxpic.core.families.glm import Family
from jaxpic.core.families.loss import Loss
from jaxpic.inputs.ranks import inverse_normal
from jaxpic.methods.bayes.function import bayes
from jaxpic.methods.discover.function import discover
from jaxpic.methods.importance.function import importance
from jaxpic.methods.infer.function import infer
from jaxpic.methods.paths.compare import compare
from jaxpic.methods.paths.forward import forward
from jaxpic.methods.paths.fsr import fsr
from jaxpic.methods.paths.lars import lars
from jaxpic.methods.paths.omp import omp
from jaxpic.methods.paths.stagewise import stagewise
from jaxpic.methods.penalised.dantzig import dantzig
from jaxpic.methods.penalised.lasso import elastic_net, group_lasso, lasso
from jaxpic.methods.penalised.ridge import ridge
from jaxpic.methods.pic.function import pic
from jaxpic.methods.scan.function import scan
from jaxpic.methods.screening.pc_simple import pc_simple
from jaxpic.methods.screening.sis import isis, sis
from jaxpic.methods.screening.streamwise import streamwise
from jaxpic.methods.stepwise.function import backward, stepwise
from jaxpic.methods.subsets.best_subset import best_subset
from jaxpic.methods.subsets.genetic_search import genetic_search
from jaxpic.methods.subsets.grouping_search import grouping_search
from jaxpic.methods.summary.function import discover_summary
from jaxpic.methods.trees.ensembles import pic_boost, pic_forest
from jaxpic.methods.trees.fit import cart, pic_tree
from jaxpic.results.result import load
from jaxpic.results.selection import Selection
from jaxpic.results.trees.tree import Tree

__all__ = [
    "Family",
    "Loss",
    "Selection",
    "Tree",
    "backward",
    "bayes",
    "best_subset",
    "cart",
    "cis_windows",
    "compare",
    "core",
    "dantzig",
    "datasets",
    "discover",
    "discover_summary",
    "elastic_net",
    "enable_cache",
    "forward",
    "fsr",
    "genetic_search",
    "group_lasso",
    "grouping_search",
    "importance",
    "infer",
    "inverse_normal",
    "isis",
    "lars",
    "lasso",
    "load",
    "omp",
    "pc_simple",
    "pic",
    "pic_boost",
    "pic_forest",
    "pic_tree",
    "read_genotypes",
    "read_phenotypes",
    "ridge",
    "rules",
    "scan",
    "sis",
    "stagewise",
    "stepwise",
    "streamwise",
]

_moved.register()
