"""The card is the stand-in of host/, or with CVRECON_TEST_CUDA=1 the machine's own."""

import os
from pathlib import Path

import pytest

from common.kernels.gpu.card import Card
from common.kernels.gpu.driver import Driver
from common.node import device
from tests.gpu.host.cupy import cuda

IS_REAL = bool(os.environ.get("CVRECON_TEST_CUDA"))


@pytest.fixture
def host(program, monkeypatch):
    """The stand-in's state, for a test to watch or upset. No memory may be left unerased, or overrun."""
    program("g++")
    monkeypatch.setattr(cuda, "state", state := cuda.State())
    yield state
    assert not state.misuses
    assert not any(memory.any() for memory in state.pinned.values())


@pytest.fixture
def host_card(host, monkeypatch):
    card = Card(Driver(cuda), device.PROGRAMS)
    monkeypatch.setattr(device, "_own_card", lambda: card)
    yield card
    card.close()
    assert not host.card


@pytest.fixture
def card(request):
    return device.card_for("cuda") if IS_REAL else request.getfixturevalue("host_card")


@pytest.fixture(scope="session")
def with_card(program, checkout_environment):
    """What a child process needs in its environment to find a card."""
    if IS_REAL:
        return {}
    program("g++")
    return {"PYTHONPATH": os.pathsep.join([checkout_environment["PYTHONPATH"], str(Path(__file__).with_name("host"))])}
