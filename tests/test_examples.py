"""The gallery's programs run for a moment, learn something, and draw their pictures."""

import itertools
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, "--seconds", "0.3", "--out", str(tmp_path)])
        namespace = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 5000 and f"(gallery/{name}.png)" in PAGE
        return namespace

    return run


@pytest.mark.parametrize("name", ["physics_informed", "deeponet", "transformer"])
def test_a_race_has_a_falling_curve_for_nnopt_and_one_for_torch(name, run, monkeypatch):
    ticks = itertools.count()  # each step takes 10 ms by the race's clock, however busy the machine is
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr("race.time", SimpleNamespace(perf_counter=lambda: next(ticks) / 100))
    curves = run(name)["curves"]
    assert [name.partition(".")[0] for name in curves] == ["torch", "nnopt"]
    (_, first), *_, (_, last) = list(curves.values())[1]
    assert last < first


def test_the_curve_fit_prints_what_the_page_shows(run, capsys):
    run("curve_fit")
    assert re.sub("The picture.*\n", "", capsys.readouterr().out) in PAGE
