"""The quick form of each study runs, and leaves curves and its figure, in a file and in TensorBoard."""

import runpy
import struct
import sys
from pathlib import Path

import nist_strd
import pinnacle
import pinnacle_problems
import pytest
import torch

import nnopt
from tests.runner.support import events

FOLDER = Path(__file__).parents[1] / "experiments"


def made_up_images(root):
    raw = root / "FashionMNIST" / "raw"
    raw.mkdir(parents=True)
    for split in ("train", "t10k"):
        for kind, shape in (("images", (500, 28, 28)), ("labels", (500,))):
            header = struct.pack(f">{len(shape) + 1}i", 0x800 + len(shape), *shape)
            content = torch.randint(10, shape, dtype=torch.uint8).numpy().tobytes()
            (raw / f"{split}-{kind}-idx{len(shape)}-ubyte").write_bytes(header + content)
    return ["--data-dir", str(root)]


@pytest.mark.parametrize(
    "name", ["stepsizes", "momentum", "paths", "fashion_mnist", "small_networks", "nist"]
)
def test_the_quick_form_of_a_study(name, tmp_path, monkeypatch):
    if name == "nist" and nist_strd.folder() is None:
        pytest.skip(nist_strd.MISSING)
    data = made_up_images(tmp_path) if name == "fashion_mnist" else []
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path / "runs"), *data])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    (folder,) = (tmp_path / "runs").iterdir()
    (figure,) = folder.glob("*.png")
    assert figure.stem in events(folder / "figure")
    curves = [events(path.parent) for path in folder.rglob("events.*")]
    assert sum(len(curve["loss/train"] + curve["digits"]) > 1 for curve in curves) >= 3


@pytest.mark.slow
def test_lm_passes_the_published_error_of_pinnacle_on_a_square_with_holes(monkeypatch, tmp_path):
    """Without balancing, the network stays at a constant, with an error of 1."""
    if not pinnacle_problems.is_available("poisson_holes"):
        pytest.skip(pinnacle_problems.MISSING)
    monkeypatch.setattr(pinnacle_problems, "_INNER", 1000)
    torch.manual_seed(0)
    fit = pinnacle_problems.poisson_holes()
    nnopt.minimize(nnopt.LevenbergMarquardt(fit.model.parameters()), fit.loss, max_steps=60)
    errors = {"published": pinnacle_problems.PUBLISHED[pinnacle_problems.poisson_holes], "lm": fit.error()}
    assert errors["lm"] < errors["published"]
    pinnacle.draw({"poisson_holes": errors}, tmp_path / "errors.png")
    assert (tmp_path / "errors.png").stat().st_size > 5000
