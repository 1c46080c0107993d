"""Calls written against the second release, whose files, pickles and checkpoints are fixtures.

`python -m tests.second_release` records them with whichever jaxpic it imports. They were recorded
once, with that release, and never are again.
"""

import json
import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxpic
from jaxpic import sklearn as estimators
from tests import released
from tests.released import FEW, FRAME, ILL, SIGNAL, WEIGHTS, X, Y

FOLDER = Path(__file__).parent / "fixtures" / "release-2"
VCF = FOLDER / "genotypes.vcf"
DOSES = np.digitize(X[:, :6], [-0.5, 0.7])
TIMES = np.column_stack([np.exp(-Y), np.arange(60) % 4 > 0])
RESPONSES = np.column_stack([Y, WEIGHTS, Y + X[:, 9], SIGNAL + WEIGHTS, np.ones(60)])
WINDOWS = [(0, 6), (2, 8), (4, 12), (0, 12), (0, 3)]
SMALL = {"n_trees": 3, "max_depth": 2}


class Call(NamedTuple):
    method: object  # A function or the class of an estimator.
    X: object
    y: object
    options: dict

    def run(self, **more):
        if isinstance(self.method, type):
            return self.method(**self.options).fit(self.X, self.y)
        return self.method(self.X, self.y, **self.options, **more)


CALLS = {
    "discover": Call(jaxpic.discover, X, Y, FEW),
    "discover-binomial": Call(jaxpic.discover, FRAME, ILL, FEW),
    "discover-genotypes": Call(jaxpic.discover, VCF, Y, FEW),
    "scan": Call(jaxpic.scan, X, RESPONSES, FEW | {"windows": WINDOWS, "fdr": 0.1}),
    "pic": Call(jaxpic.pic, X, Y, FEW),
    "pic-cox": Call(jaxpic.pic, X, TIMES, FEW | {"family": "cox", "max_steps": 2}),
    "infer": Call(jaxpic.infer, X, Y, FEW),
    "bayes": Call(jaxpic.bayes, X[:, :4], Y, {}),
    "forward": Call(jaxpic.forward, X, Y, {}),
    "nams": Call(jaxpic.forward, X[:, :4], Y, {"stop": jaxpic.rules.NoiseAddition((1.0, 2.0), 3)}),
    "fsr": Call(jaxpic.fsr, X[:, :4], Y, {"n_replicates": 4}),
    "compare": Call(jaxpic.compare, X, Y, {"rules": ["ric", "cp"]}),
    "lasso": Call(jaxpic.lasso, X, Y, {"penalty": 0.1}),
    "best_subset": Call(jaxpic.best_subset, X[:, :4], Y, {}),
    "stepwise": Call(jaxpic.stepwise, X, Y, FEW | {"criterion": "pic"}),
    "pic_tree": Call(jaxpic.pic_tree, FRAME, Y, FEW | {"max_depth": 2, "weights": WEIGHTS}),
    "cart": Call(jaxpic.cart, FRAME, ILL, {"max_depth": 2}),
    "pic_forest": Call(jaxpic.pic_forest, FRAME, Y, SMALL),
    "pic_boost": Call(jaxpic.pic_boost, FRAME, ILL, SMALL),
    "DiscoverSelector": Call(estimators.DiscoverSelector, X, Y, FEW),
    "PICSelector": Call(estimators.PICSelector, X, Y, FEW),
    "PICRegressor": Call(estimators.PICRegressor, X, Y, FEW),
    "PICClassifier": Call(estimators.PICClassifier, X, ILL, FEW),
    "PICTreeRegressor": Call(estimators.PICTreeRegressor, FRAME, Y, FEW | {"max_depth": 2}),
    "PICTreeClassifier": Call(estimators.PICTreeClassifier, FRAME, ILL, FEW | {"max_depth": 1}),
    "CARTRegressor": Call(estimators.CARTRegressor, FRAME, Y, {"max_depth": 2}),
    "CARTClassifier": Call(estimators.CARTClassifier, FRAME, ILL, {"max_depth": 2}),
    "PICForestRegressor": Call(estimators.PICForestRegressor, FRAME, Y, SMALL),
    "PICForestClassifier": Call(estimators.PICForestClassifier, FRAME, ILL, SMALL),
    "PICBoostRegressor": Call(estimators.PICBoostRegressor, FRAME, Y, SMALL),
    "PICBoostClassifier": Call(estimators.PICBoostClassifier, FRAME, ILL, SMALL),
}
RESULTS = [name for name, call in CALLS.items() if not isinstance(call.method, type)]
NEW_MEMBERS = (
    "signals evidence coverage passed qvalues held_out intervals standard_errors level inclusion "
    "averaged_coef noise_slopes importance twin_importance n_leaves oob_error event_times pruning"
)


def answers(fitted, data=None):
    """The public members of a result or an estimator, and what it makes of five rows."""
    rows = DOSES if isinstance(data, Path) else data
    found = released.answers(fitted, rows)
    for name in NEW_MEMBERS.split():
        if hasattr(fitted, name):
            found[name] = released.plain(getattr(fitted, name))
    if hasattr(fitted, "passed"):
        found["responses"] = [answers(fitted[int(j)]) for j in np.flatnonzero(fitted.passed)]
    return found


def rules():
    arguments = {"Minimum": ["bic"]}
    names = (
        "BenjaminiHochberg Bootstrap CovarianceInflation CrossValidation FToEnter ForwardStop "
        "LittleBootstrap Minimum NoiseAddition PToEnter StrongStop"
    )
    return [getattr(jaxpic.rules, name)(*arguments.get(name, [])) for name in names.split()]


def other_objects():
    """What else of the library a user can hold, and so pickle."""
    return {
        "rules": rules(),
        "status": jaxpic.core.Status.IMPRECISE,
        "family": jaxpic.Family("mine", np.subtract, link="log", fixed_scale=False),
        "loss": jaxpic.Loss(np.vdot),
        "pic": jaxpic.core.PICOutput(*range(8)),
        "penalised": jaxpic.core.PenalisedOutput(*range(4)),
    }


def _write_genotypes():
    titles = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = ["##fileformat=VCFv4.2", "\t".join(titles + [f"s{i}" for i in range(60)])]
    for j, doses in enumerate(DOSES.T):
        fields = ["1", str(100 + j), f"rs{j}", "A", "G", ".", ".", ".", "GT"]
        lines.append("\t".join(fields + [["0/0", "0/1", "1/1"][dose] for dose in doses]))
    VCF.write_text("\n".join(lines) + "\n")


def _record_checkpoints():
    """Each is what a kill halfway would have left."""
    for name in "pic", "discover", "discover-binomial":
        CALLS[name].run(max_steps=1, checkpoint=FOLDER / f"{name}.checkpoint")

    from jaxpic.methods.scan import function  # Only the recording reaches inside.

    function._BATCH_BYTES = 1  # A round is then two responses.
    journal = FOLDER / "scan.checkpoint"
    CALLS["scan"].run(checkpoint=journal)
    job, first_round, second_round, *_ = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(job + first_round + second_round[:50])


def record():
    FOLDER.mkdir()
    _write_genotypes()
    expected = {}
    for name, call in CALLS.items():
        fitted = call.run()
        expected[name] = answers(fitted, call.X)
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(fitted))
        if name in RESULTS:
            fitted.save(FOLDER / f"{name}.json")
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(other_objects()))
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    (FOLDER / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    _record_checkpoints()


if __name__ == "__main__":
    record()
