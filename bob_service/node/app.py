"""Bob's service: the operator's routes. He dials his peer, so he has no route for her."""

from typing import NoReturn

from fastapi import FastAPI

from bob_service.node.node import BobNode
from common.node.http.app import create_app
from common.node.http.serving import serve
from common.node.site.settings import Settings


def run(settings: Settings) -> NoReturn:
    serve("bob", settings, build)


def build(settings: Settings) -> tuple[BobNode, FastAPI]:
    node = BobNode(settings)
    return node, create_app(node)
