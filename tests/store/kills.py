"""Open copies of a state folder, each in a process that dies one step later than the last.

Usage: python -m tests.store.kills STATE ROLE COPIES. It is a process of its own since a fork must have no threads.
"""

import itertools
import os
import shutil
import sqlite3
import sys
from pathlib import Path

from tests.store.stores import open_store

_KILLED = 9


def die_before_step(number):
    """A step is a sync, a change to a folder, or a commit."""
    steps, connect = itertools.count(), sqlite3.connect

    def step():
        if next(steps) == number:
            os._exit(_KILLED)

    def stepping(function):
        def call(*arguments, **options):
            step()
            return function(*arguments, **options)

        return call

    def trace(statement):
        if "COMMIT" in statement or "journal_mode" in statement:
            step()

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_trace_callback(trace)
        return connection

    for name in ("fsync", "replace", "rename", "unlink", "mkdir", "rmdir"):
        setattr(os, name, stepping(getattr(os, name)))
    sqlite3.connect = traced


def kill_at_every_step(state, role, copies):
    for number in itertools.count():
        copy = shutil.copytree(state, copies / str(number))
        if not (child := os.fork()):
            die_before_step(number)
            open_store(copy, role)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != _KILLED:
            return code


if __name__ == "__main__":
    sys.exit(kill_at_every_step(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3])))
