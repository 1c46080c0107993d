"""Where the classes of earlier releases now live, so that their pickles keep opening.

A pickle names the module of each class. Each old module stands here as an alias of the new one.
When a class that users can hold moves, add a line; never remove one.
"""

import importlib
import sys

MOVED = {
    "core.models": "core.families",
    "core.models.families": "core.families.glm",
    "core.models.fit": "core.families.model",
    "core.models.loss": "core.families.loss",
    "core.pure": "core",
    "core.pure.penalised": "core.penalised",
    "core.pure.pic": "core.pic.function",
    "core.pure.status": "core.status",
    "methods.stopping": "methods.rules",
    "methods.stopping.resampled": "methods.rules.resampled",
    "methods.stopping.scoring": "methods.rules.scoring",
    "methods.stopping.testing": "methods.rules.testing",
    "results.branches": "results.trees.branches",
    "results.comparison": "results.compare",
    "results.ruled": "results.rules",
    "results.subset": "results.subsets",
    "results.tree": "results.trees.tree",
}


def register() -> None:
    for old, new in MOVED.items():
        sys.modules[f"jaxpic.{old}"] = importlib.import_module(f"jaxpic.{new}")
