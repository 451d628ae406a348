import gc
import os
import types
from pathlib import Path

import nist_strd
import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.tiers import quick_tier

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# The tests run in two processes, and so do the programs that they start.
torch.set_num_threads(1)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", HF_HUB_OFFLINE="1")

_DEVICE_FOLDERS = ("contract", "devices")


def pytest_addoption(parser):
    parser.addoption("--without-private-kernels", action="store_true", help="hide them from nnopt")
    parser.addoption("--quick", action="store_true", help="run one case of each test that is not slow")
    parser.addoption(
        "--device",
        default="cpu",
        help=f"run the tests of {' and '.join(_DEVICE_FOLDERS)} on a torch device such as cuda, or on the stand-in",
    )


def pytest_configure(config):
    config.device = _device(config.getoption("--device"))
    # The first backward pass starts a thread for each device, and torch.compile registers a fake one. With such a
    # thread, no forked process could use autograd.
    torch.ones((), requires_grad=True).backward()
    if config.getoption("--without-private-kernels"):
        from nnopt.first_order import kernels

        public = {name: value for name, value in vars(torch).items() if not name.startswith("_")}
        kernels.torch = types.SimpleNamespace(**public)


def _device(name):
    try:
        if name == "stand-in":
            from tests.devices.stand_in import DEVICE as name
        torch.ones(1, device=name).item()
    except Exception as error:  # each backend fails in its own way
        raise pytest.UsageError(
            f"cannot use the device {name} with torch {torch.__version__}: {error!r}"
        ) from error
    return torch.device(name)


def pytest_ignore_collect(collection_path, config):
    """The tests of devices need one. With one, only the folders that can use it are run."""
    own = Path(__file__).parent
    if own not in collection_path.parents:
        return None
    folder = collection_path.relative_to(own).parts[0]
    is_needless = folder == "devices" if config.device.type == "cpu" else folder not in _DEVICE_FOLDERS
    return is_needless or None


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: not item.get_closest_marker("first"))
    chosen = set(quick_tier(items) if config.getoption("--quick") else items)
    if config.getoption("--without-private-kernels"):
        chosen = set(filter(_may_use_kernels, chosen))
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]


def _may_use_kernels(item):
    """Of the contract's methods, only those of first order do."""
    method = item.callspec.params.get("method") if hasattr(item, "callspec") else None
    return getattr(method, "is_first_order", True)


def pytest_collection_finish():
    """The imported libraries hold a million objects, which every full collection of garbage would visit."""
    gc.freeze()


def pytest_unconfigure(config):
    """The one hook that runs after pytest's own last line. Under xdist the controller has all the reports."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter is None or hasattr(config, "workerinput"):
        return
    if any(nist_strd.MISSING in str(report.longrepr) for report in reporter.stats.get("skipped", [])):
        reporter.write_line(f"The NIST tests were skipped. To run them, {nist_strd.MISSING}.")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
