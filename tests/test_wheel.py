"""The wheel works outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXTRAS = ("torchvision", "sklearn", "matplotlib", "scipy", "pandas")


@pytest.mark.first
@pytest.mark.slow
def test_the_wheel_runs_with_the_required_packages_alone(tmp_path):
    source, site, hidden = (tmp_path / name for name in ("source", "site", "hidden"))
    shutil.copytree(ROOT / "nnopt", source / "nnopt", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source], check=True)
    subprocess.run([*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl")], check=True)
    packed = {path.relative_to(site) for path in site.glob("nnopt/**/*.py*")}
    assert packed >= {path.relative_to(ROOT) for path in ROOT.glob("nnopt/**/*.py")}
    assert (site / "nnopt/py.typed").exists()
    hidden.mkdir()
    (hidden / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))")

    def nnopt(problem, *paths):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
        command = [site / "bin/nnopt", "compare", problem, "--epochs", "1", "--optimizers", "adam,lm"]
        return subprocess.run(command, cwd=tmp_path, env=environment, text=True, capture_output=True)

    bare, missing = nnopt("sinc", site, hidden), nnopt("digits", site, hidden)
    assert bare.returncode == 0 and "\nlm " in bare.stdout and "loss.png" not in bare.stdout, bare.stderr
    assert missing.returncode == 2 and "[experiments]" in missing.stderr
