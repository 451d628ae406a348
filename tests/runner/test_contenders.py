"""Optimizers that the runner does not ship, several settings of one, and the table that shows them."""

from dataclasses import replace
from functools import partial

import pytest
import torch

from nnopt.runner import Result, RunnerError, compare, table, train
from nnopt.runner.cli import main
from nnopt.runner.planning.names import parse_stages, split_names
from tests.runner.support import toy, weights


class Plain(torch.optim.Optimizer):
    """Gradient descent that ignores its closure, as many written by hand do."""

    def __init__(self, params, lr=0.1):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure=None):
        for param in self.param_groups[0]["params"]:
            param.sub_(param.grad, alpha=self.param_groups[0]["lr"])


def breaking_after(steps):
    class Breaking(torch.optim.SGD):
        taken = 0

        def step(self, closure):
            if self.taken == steps:
                raise ZeroDivisionError("first line\nsecond line")
            self.taken += 1
            return super().step(closure)

    return Breaking


def test_every_way_to_name_an_optimizer_gives_the_same_run(tmp_path):
    file = tmp_path / "my files+more" / "mine.py"
    file.parent.mkdir()
    file.write_text("import torch\ndef make(params):\n    return torch.optim.SGD(params, lr=0.5)\n")
    optimizers = {
        "name": "sgd",
        "class by name": "torch.optim.SGD@lr=0.1",
        "file": f"{file}:make@lr=0.1",
        "function": lambda params: torch.optim.SGD(params, 0.1),
        "partial": partial(torch.optim.SGD, lr=0.1),
        "class": Plain,
    }
    first, *others = results = compare(toy, optimizers, out=tmp_path / "runs")
    assert [result.optimizer for result in results] == list(optimizers)
    for other in others:
        torch.testing.assert_close(weights(other.folder), weights(first.folder))
        assert other.gradient_evaluations == first.gradient_evaluations
    assert compare(toy, optimizers, resume=True, out=tmp_path / "runs") == results


def test_an_option_after_an_at_sign_reaches_one_stage_of_one_row(tmp_path):
    names = "adam@lr=0.01@betas=0.8,0.9, adam, adam:1@lr=1e+0+lbfgs@max_iter=2"
    own, plain, chain = compare(toy, names, lr=0.5, epochs=2, out=tmp_path)
    assert (own.settings["lr"], own.settings["betas"], plain.settings["lr"]) == (0.01, [0.8, 0.9], 0.5)
    assert (chain.settings["lr"], chain.settings["stage1.max_iter"]) == (1, 2)
    assert "max_iter" not in chain.settings


def test_names_are_read_as_they_are_typed():
    assert split_names("a@b=(1,2),c@d=1,-2,3.py:f") == ["a@b=(1,2)", "c@d=1,-2", "3.py:f"]
    assert parse_stages("a@lr=1e+2:3+dir/f.py:g:4+b") == [
        ("a", 3, {"lr": 100}),
        ("dir/f.py:g", 4, {}),
        ("b", None, {}),
    ]


@pytest.mark.parametrize(
    ("optimizers", "message"),
    [
        ("torch.optim.RMSProp", "Did you mean RMSprop"),
        ("nowhere.Adam", "cannot import"),
        ("torch.nn.Linear", "must be an optimizer class"),
        ("missing.py:make", "no file"),
        ("adam@lr", "KEY=VALUE"),
        ("adam@lrr=1", "Did you mean lr"),
        ([torch.optim.SGD([torch.zeros(1)])], "each run gets a new one"),
        ([lambda params: None, lambda params: None], "name them"),
    ],
)
def test_a_bad_optimizer_is_explained_before_anything_trains(tmp_path, optimizers, message):
    with pytest.raises(RunnerError, match=message):
        compare(toy, optimizers, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_labels_stay_text_and_never_share_a_folder(tmp_path):
    labels = ["../up", "a b", "a-b", "A-b", "loss.png", "two\nlines"]
    results = compare(toy, dict.fromkeys(labels, "adam"), epochs=1, out=tmp_path)
    assert {result.folder.parent for result in results} == {tmp_path / "toy-001"}
    assert len({result.folder.name.lower() for result in results} - {"loss.png"}) == len(labels)
    assert any(line.startswith("two lines ") for line in table(results).splitlines())


@pytest.mark.parametrize("make", [breaking_after(0), breaking_after(7), lambda params: 1 / 0])
def test_an_exception_costs_one_row_and_train_raises_it(tmp_path, make):
    failed, fine = compare(toy, {"mine": make, "base": "adam"}, out=tmp_path)
    assert (failed.status, fine.train_loss) == ("failed", train(toy, out=tmp_path).train_loss)
    assert Result.load(failed.folder) == failed
    assert "Traceback" in (failed.folder / "traceback.txt").read_text()
    assert "\nmine: ZeroDivisionError" in table([failed, fine])
    with pytest.raises(ZeroDivisionError):
        train(toy, make, out=tmp_path)


def test_the_command_prints_its_table_and_then_exits_with_1(tmp_path, capsys):
    command = (
        "compare diabetes --optimizers torch.optim.SparseAdam,adam,lbfgs --epochs 1 --set eps=1e-6 --lr 0.01"
    )
    assert main([*command.split(), "--out", str(tmp_path)]) == 1
    printed = capsys.readouterr()
    assert printed.out.splitlines()[3].split()[0] == "torch.optim.SparseAdam" and "failed" in printed.out
    assert "eps does not reach lbfgs\n" in printed.err and "--lr does not reach lbfgs\n" in printed.err


def test_a_function_that_was_edited_does_not_resume(tmp_path):
    compare(toy, {"mine": partial(torch.optim.SGD, momentum=0)}, out=tmp_path)
    with pytest.raises(RunnerError, match=r"'momentum': 0\.9"):
        compare(toy, {"mine": partial(torch.optim.SGD, momentum=0.9)}, resume=True, out=tmp_path)


def test_a_sweep_tunes_the_users_own_function(tmp_path):
    result = train(toy, lambda params: Plain(params, 1e-9), sweep=[1e-8, 0.1], out=tmp_path)
    assert result.history[0]["lr"] == pytest.approx(result.settings["lr"]) and "sweep" in result.settings


def test_the_table_puts_the_best_first_and_shows_what_differs(tmp_path):
    run = train(toy, epochs=1, out=tmp_path)

    def row(name, train_loss, test_loss, seconds=1.0, **settings):
        numbers = {"train_loss": train_loss, "test_loss": test_loss, "seconds": seconds}
        return replace(run, optimizer=name, settings=run.settings | settings, **numbers)

    rows = [row("a", 1.0, float("nan")), row("b", 2.0, 5.0, lr=0.25), row("c", 3.0, 4.0, eps=0.5)]
    header, *lines = table(rows).splitlines()
    assert [line[0] for line in lines] == ["c", "b", "a"]
    assert "lr" in header and "0.25" in lines[1] and "eps=0.5" in lines[0] and "batch" not in header
    slow = [row("a", 2.0, None), row("b", 1.0, None, seconds=2.5)]
    assert table(slow).splitlines()[1][0] == "b" and "--seconds 3" in table(slow)
    assert "unequal" not in table([replace(each, time_limit=1.0) for each in slow])
