import pytest

from cvrecon import Client
from cvrecon._loopback import loopback_nodes


@pytest.fixture(scope="session")
def nodes(tmp_path_factory):
    with loopback_nodes(tmp_path_factory.mktemp("sites")) as pair:
        yield pair


@pytest.fixture
def clients(nodes):
    with Client.from_config(nodes[0].site / "config.toml") as alice, nodes[1].client() as bob:
        yield alice, bob
