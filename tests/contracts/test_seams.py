"""Families and references declare what they support, and new ones need no other change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import jaxpic
from jaxpic.core.families import FAMILIES
from jaxpic.core.families.lbfgs import Differentiable
from jaxpic.core.families.model import drop_term
from jaxpic.core.kernels import driving, enable_x64
from jaxpic.core.paths.data import Layout, lay_out
from jaxpic.core.paths.forward import Forward
from jaxpic.core.paths.stepper import Stepper
from jaxpic.core.references import REFERENCES
from jaxpic.core.references.reference import Reference
from jaxpic.problem.options import DataOptions
from jaxpic.problem.paths.driver import Driver
from jaxpic.problem.prepared import prepare
from tests.support import outcome, regression, watch_sure_steps

X, y = regression()
SQUARES = jaxpic.Loss(lambda eta, y: jnp.sum((eta - y) ** 2) / 2)


class Shift(Reference):
    """Draw b rolls the rows by b + 1."""

    name = "shift"

    def draw(self, state, number, residual, intercept):
        return jnp.roll(residual, number + 1)


class Coupled(Differentiable):
    """Its rows are coupled, and it has no intercept. y holds times that all end in an event."""

    name, has_intercept, takes_weights = "coupled", False, False

    def deviance(self, eta, y, weights):
        at_risk = jnp.where(y >= y[:, None], eta, -jnp.inf)
        return 2 * jnp.sum(jax.nn.logsumexp(at_risk, axis=1) - eta)


class Multinomial(Differentiable):
    name, predictor_shape = "multinomial", (2,)

    def row_deviances(self, eta, y):
        logs = jax.nn.log_softmax(jnp.vstack([jnp.zeros_like(y), eta]), axis=0)
        return -2 * jnp.sum(logs * (y == jnp.arange(3)[:, None]), axis=0)


@pytest.mark.usefixtures("compiled")
def test_a_reference_without_a_bound_has_no_sure_steps(monkeypatch):
    monkeypatch.setitem(REFERENCES, "shift", [Shift])
    contested = watch_sure_steps(monkeypatch)
    wave = np.sin(np.arange(600) * np.pi / 2)  # An even shift gives it back, but for its sign.
    columns = np.column_stack([wave, np.random.default_rng(0).normal(size=600)])
    response = wave + columns[:, 1] / 100
    jaxpic.pic(columns, response, n_permutations=40, max_steps=1)
    result = jaxpic.pic(columns, response, n_permutations=40, max_steps=1, reference="shift")
    assert contested == [False, True]
    assert_array_equal(result.stops, np.arange(1, 41) % 2)
    assert "40 shifts" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": np.arange(60) % 2}, "A shift takes no account"),
        ({"family": "poisson"}, 'reference="shift" exists for family="gaussian" only'),
        ({"path": "lars"}, 'path="lars" takes no'),
    ],
)
def test_what_a_reference_does_not_declare_is_refused(options, message, monkeypatch):
    monkeypatch.setitem(REFERENCES, "shift", [Shift])
    with pytest.raises(ValueError, match=message):
        jaxpic.pic(X, y, reference="shift", **options)


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("binomial", sm.families.Binomial()),
        (SQUARES, sm.families.Gaussian()),
    ],
    ids=["gaussian", "binomial", "loss"],
)
def test_every_family_fits_any_subset_and_drops_a_term(family, theirs):
    response = outcome("binomial", y, np.random.default_rng(0))
    with driving():
        problem = prepare(X, response, DataOptions(family=family, keep=[9]))
        active = problem.fit([7, 0, 3, 1])
        smaller = drop_term(problem.model, problem.response, active, np.array([0, 3]))
    for found, columns in (active, [9, 7, 0, 3, 1]), (smaller, [9, 7, 1]):
        expected = sm.GLM(response, sm.add_constant(X[:, columns]), theirs).fit().deviance
        assert_allclose(float(found.fit.deviance) * float(problem.response.scale) ** 2, expected)
        assert np.asarray(found.qr.columns)[1 : int(found.qr.rank)].tolist() == columns


def test_a_family_may_couple_rows_and_have_no_intercept(monkeypatch):
    monkeypatch.setitem(FAMILIES, "coupled", Coupled())
    times = np.random.default_rng(0).exponential(np.exp(-y))
    result = jaxpic.forward(X[:, :4], times, family="coupled", stop=2)
    chosen = X[:, result.selected]
    assert_allclose(result.coef[result.selected], sm.PHReg(times, chosen).fit().params, rtol=1e-4)
    assert_allclose(result.predict(X[:, :4]).mean(), 0, atol=1e-9)
    with pytest.raises(ValueError, match="coupled family takes no weights"):
        jaxpic.forward(X, times, family="coupled", weights=times)
    with pytest.raises(ValueError, match="needs a loss per row"):
        jaxpic.forward(X[:, :4], times, family="coupled", stop="cv")


@pytest.mark.slow
def test_the_forward_loop_takes_a_predictor_of_several_columns():
    classes, model = np.digitize(y + X[:, 5], [-1, 1]), Multinomial()

    def path(columns, labels):
        data = lay_out(model, Layout((), None), columns, model.response(labels, None, None))[0]
        return Stepper(Forward(model), data).follow(1)[0]

    with enable_x64(True):
        record = jax.device_get(jax.jit(path)(X.T[:3], classes))
    fits = [sm.MNLogit(classes, sm.add_constant(x)).fit(disp=0) for x in X.T[:3]]
    deviances = [-2 * fit.llf for fit in fits]
    assert record.columns[1, 0] == np.argmin(deviances)
    assert_allclose(record.deviance[1], min(deviances), rtol=1e-7)


def test_compare_follows_its_path_once(monkeypatch):
    alone = {
        "pic": jaxpic.pic(X, y),
        "fsr": jaxpic.fsr(X, y),
        "bic": jaxpic.forward(X, y, stop="bic"),
    }
    ranks, add = [], Driver.add
    monkeypatch.setattr(
        Driver, "add", lambda *given: ranks.append(int(given[2].rank)) or add(*given)
    )
    sizes = jaxpic.compare(X, y, rules=["bic", "fsr", "pic"]).sizes
    assert sizes == {name: result.size for name, result in alone.items()}
    assert ranks == [*range(1, 14)]
