"""The `cvrecon` command as a process of its own, forked from one that has done its imports.

That saves seconds at each start, and a kill during start-up falls where the state is in use, not among the imports.
"""

import contextlib
import multiprocessing
import os
import signal

from tests.chaos.judge import HANG_SECONDS, Violation

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.chaos.warm", "tests.chaos.run"])


class Command:
    """As much of `subprocess.Popen` as the harness uses."""

    def __init__(self, words, output_file, environment=()):
        self.words = words
        self._process = _CONTEXT.Process(target=_run, args=(words, output_file, dict(environment)))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def wait(self, timeout=HANG_SECONDS):
        self._process.join(timeout)
        if self.poll() is None:
            self.send_signal(signal.SIGKILL)
            raise Violation(f"hang: cvrecon {self.words[0]} does not end")
        return self.poll()


def _run(words, output_file, environment):
    from cvrecon.cli.main import main

    os.environ.update(environment)
    output = os.open(output_file, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.dup2(output, 1)
    os.dup2(output, 2)
    main(words)
