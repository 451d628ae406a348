import gzip
import json
import struct
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import nnopt
from nnopt.runner.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_version_is_the_installed_one(monkeypatch, capsys):
    monkeypatch.setattr(metadata, "version", {"nnopt": "1.2.3"}.get)
    assert main(["--version"]) == 0 and capsys.readouterr().out == "nnopt 1.2.3\n"
    monkeypatch.setattr(metadata, "version", lambda _: metadata.distribution("not-installed"))
    assert nnopt.__version__ == "0+unknown" and not hasattr(nnopt, "__versions__")


def test_list_names_problems_and_optimizers(capsys):
    assert main(["list"]) == 0
    assert {"digits", "cifar10", "heavy-ball", "torch-sgd", "halving"} <= set(capsys.readouterr().out.split())


def test_the_example_trains_and_the_command_to_type_is_printed(capsys):
    options = ["--set", "betas=0.8,0.9", "--set", "adam.amsgrad=true", "--schedule", "halving"]
    options += ["--set", "schedule.stage_length=10", "--lr", "0.04", "--epochs", "1", "--out", "my runs"]
    assert main(["train", f"{EXAMPLES}/spirals.py:spirals", *options]) == 0
    assert "tensorboard --logdir 'my runs/spirals-spirals-001'" in capsys.readouterr().out
    result = json.loads(Path("my runs/spirals-spirals-001/adam/result.json").read_text())
    assert result["settings"]["betas"] == [0.8, 0.9] and result["settings"]["amsgrad"] is True
    assert result["history"][-1]["lr"] == 0.04 / 8  # 47 steps, in stages of 10, 10, 14 and 20


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train digts", "Did you mean digits?"),
        ("train sinc --optimizer adma", "heavy-ball"),
        ("compare sinc --optimizers ,", "adam"),
        ("train sinc --epoch 3", "--epochs"),
        ("train sinc --epochs 0", "epochs"),
        ("train sinc --seconds nan", "seconds"),
        ("train sinc --lr -1", "lr"),
        ("train sinc --threads 0", "threads"),
        ("train sinc --threads 100000", "at most"),
        ("train sinc --schedule linear", "harmonic"),
        ("train sinc --order sorted", "cyclic"),
        ("train sinc --set momentum=0.5", "betas"),
        ("train sinc --set eps=-1", "eps"),
        ("train sinc --set eps", "KEY=VALUE"),
        ("train sinc --set lm.lr=1", "adam"),
        ("train sinc --set schedule.scale=1", "harmonic"),
        ("train sinc --schedule harmonic --set schedule.scale=0", "scale"),
        ("train sinc --device gpu", "--device cpu"),
        ("train sinc --model cnn", "fashion-mnist"),
        ("train mnist --data-dir nowhere", "nowhere/MNIST/raw"),
        ("train cifar10", "--download"),
        ("train missing.py:f", "no file"),
        ("train mine.py", "file.py:function"),
        ("train mine.py:biuld", "build"),
        ("train mine.py:build", "Problem("),
        ("train sinc --out mine.py", "--out"),
        ("fit sinc", "compare"),
        ("train sinc --target y", "only for a table"),
        ("train missing.csv --target y", "cannot read missing.csv"),
    ],
)
def test_a_mistake_gets_one_line(capsys, command, message):
    Path("mine.py").write_text("def build():\n    return 3\n")
    assert main(command.split()) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert not Path("runs").exists()


def test_a_missing_extra_gets_one_line(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert main(["compare", "digits"]) == 2
    assert "[experiments]" in capsys.readouterr().err


def test_an_error_in_the_users_file_keeps_its_traceback():
    Path("mine.py").write_text("def build():\n    return int('x')\n")
    with pytest.raises(ValueError, match="invalid literal") as caught:
        main(["train", "mine.py:build"])
    assert caught.traceback[-1].name == "build"


@pytest.mark.parametrize(("model", "is_flat"), [("linear", True), ("mlp", False), ("cnn", False)])
def test_image_problems_read_torchvisions_folders_and_the_zipped_files(capsys, model, is_flat):
    raw = Path("images" if is_flat else "images/MNIST/raw")
    raw.mkdir(parents=True)
    labels = np.arange(60, dtype=np.uint8) % 10
    images = np.zeros((60, 28, 28), np.uint8)
    images[np.arange(60), 2 * labels] = 255  # the class is the row that is lit
    for part in ("train", "t10k"):
        (raw / f"{part}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, 60, 28, 28) + images.tobytes()
        )
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 60) + labels.tobytes())
    for path in list(raw.iterdir()) if is_flat else ():
        path.rename(f"{path}.gz").write_bytes(gzip.compress(Path(f"{path}.gz").read_bytes()))
    assert main(["train", "mnist", "--data-dir", "images", "--model", model, "--batch-size", "6"]) == 0
    assert json.loads(Path("runs/mnist-001/adam/result.json").read_text())["test_accuracy"] == 1
    (path,) = raw.glob("train-images*")
    path.write_bytes(path.read_bytes()[:-50])
    assert main(["train", "mnist", "--data-dir", "images"]) == 2
    assert f"cannot read {path}" in capsys.readouterr().err
