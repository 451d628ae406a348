import pytest


@pytest.fixture
def device(pytestconfig):
    return pytestconfig.device


@pytest.fixture
def stand_in(pytestconfig):
    """The module of the stand-in, for what only it can be asked: its switches, its asserts and its count of reads."""
    if pytestconfig.getoption("--device") != "stand-in":
        pytest.skip("only the stand-in can show this")
    from tests.devices import stand_in

    return stand_in
