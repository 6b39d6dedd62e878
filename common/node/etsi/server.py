"""The ETSI port: a second server in a node's process, which requires a client certificate."""

from typing import Any

from common.node.etsi.app import create_etsi_app
from common.node.etsi.delivery import Delivery
from common.node.net.capacity import Capacity
from common.node.net.port import Port
from common.node.node import Node
from common.node.site.credentials import Credentials


def etsi_port(node: Node[Any], capacity: Capacity) -> Port:
    settings = node.settings
    assert settings.etsi is not None
    credentials = Credentials(settings, node.warnings, settings.etsi.client_ca_file or settings.ca_file)

    app = create_etsi_app(settings, Delivery(node))
    return Port(node, app, settings.etsi.listen_address, credentials, capacity)
