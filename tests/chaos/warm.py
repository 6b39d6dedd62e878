"""Imported once by the process that the commands are forked from, so that none of them loads modules or kernels."""

import importlib
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a fork would lose its threads

for module in ("alice_service.node.app", "bob_service.node.app", "common.node.recovery", "cvrecon.cli.main"):
    importlib.import_module(module)
importlib.import_module("tests.chaos.batches").rehearse()
