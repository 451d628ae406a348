"""The manual's recipes, inside the real libraries, and what nnopt warns of there."""

import re
import warnings

import pytest
import torch

import nnopt
from tests.methods import variable
from tests.test_docs import RECIPES, examples

SHARED, *BLOCKS = examples(RECIPES)
TITLES = re.findall(r"^##+ (.*)", RECIPES.read_text(encoding="utf-8"), re.M)
BY_LIBRARY = dict(zip((title.lower() for title in TITLES), BLOCKS, strict=True))


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """These libraries write files, and change torch's defaults."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)


def run_recipe(library, *changes):
    pytest.importorskip(library.split(":")[0])
    code, namespace = BY_LIBRARY[library], {"__name__": "example"}
    for old, new in changes:
        assert old in code
        code = code.replace(old, new)
    exec(compile(SHARED + code, str(RECIPES), "exec"), namespace)
    return namespace


@pytest.mark.parametrize(
    "library", [pytest.param(title, marks=[pytest.mark.slow] * (":" in title)) for title in BY_LIBRARY]
)
def test_a_recipe_runs_without_a_warning_of_ours(library):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(parameter group|lr=1|adjoint|layer-wise)")
        run_recipe(library)


@pytest.mark.slow
def test_an_unknown_that_is_left_out_of_the_optimizer_gets_a_warning():
    with pytest.warns(UserWarning, match="no parameter group"), pytest.raises(AssertionError):
        run_recipe("deepxde", ("[*model.net.parameters(), rate]", "model.net.parameters()"))


def test_the_default_rate_of_skorch_is_refused():
    with pytest.raises(ValueError, match=r"lr=0\.01.*pass lr=1"):
        run_recipe("skorch", ("lr=1, ", ""))


def test_the_loop_of_deepxde_ends_when_lbfgs_has_converged():
    model = run_recipe("deepxde", ("iterations=60", "iterations=1"), ("assert", "#"))["model"]
    model.compile("L-BFGS", verbose=0)
    model.net.requires_grad_(False).linears[-1].requires_grad_(True)
    model.opt = nnopt.LBFGS(model.net.parameters(), max_iter=100, tolerance_grad=1e-4)
    model.train(verbose=0)
    assert model.opt.status == "converged" and 1 < model.train_state.step < 2000


@pytest.mark.slow
def test_the_adjoint_method_gets_a_warning_and_the_right_step():
    torchdiffeq = pytest.importorskip("torchdiffeq")
    t, rate = torch.linspace(0, 1, 6, dtype=torch.float64), variable(0.5)

    def residuals():
        solution = torchdiffeq.odeint_adjoint(lambda t, u: -rate * u, t[-1:], t, adjoint_params=[rate])
        return solution[:, 0] - torch.exp(-t)

    with pytest.warns(UserWarning, match="odeint_adjoint"):
        nnopt.LevenbergMarquardt([rate], max_iter=4, damping=1e-3).step(residuals)
    assert rate.item() == pytest.approx(1, abs=1e-4)
