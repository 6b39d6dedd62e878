"""Run the services of the compose file as plain processes, for where there is no Docker engine.

Each gets the entry point, command and environment that the two files declare. A container's paths move into a folder
that holds its volumes and no others, and its host names and ports move to loopback.
"""

import json
import os
import re
import shlex
import subprocess
import sys

from tests.services.harness import ROOT
from tests.services.ports import free_ports

HOSTS = ("alice", "bob", "scheduler")
PORTS = ("8701", "8702", "8711", "8712", "8786")
FOLDERS = ("sites", "cluster", "kernels", "tmp")


def compose_config(docker_compose, **variables):
    command = [docker_compose, "--profile", "*", "config", "--format", "json"]
    environment = {"PATH": os.environ["PATH"], **variables}
    return json.loads(subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def image(target):
    """What the Dockerfile's ENV, USER and ENTRYPOINT lines leave in one stage."""
    stages = {}
    for line in (ROOT / "Dockerfile").read_text().splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "FROM":
            parent, _, name = rest.split()
            stage = stages[name] = dict(stages.get(parent, {"ENV": {}}))
        elif instruction == "ENV":
            stage["ENV"] = stage["ENV"] | dict(pair.split("=", 1) for pair in shlex.split(rest))
        elif instruction in ("USER", "ENTRYPOINT"):
            stage[instruction] = json.loads(rest) if rest.startswith("[") else rest
    return stages[target]


class Stack:
    def __init__(self, config, folder):
        self.services, self.folder = config["services"], folder
        self.ports = dict(zip(PORTS, free_ports(len(PORTS)), strict=True))
        self.processes = []
        (folder / "bin").mkdir()
        for name, arguments in {"python": [], "cvrecon": ["-m", "cvrecon"]}.items():
            (folder / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, *arguments])} "$@"\n')
            (folder / "bin" / name).chmod(0o755)

    def volume(self, name):
        (path := self.folder / "volumes" / name).mkdir(parents=True, exist_ok=True)
        return path

    def start(self, name, command=None):
        """The service's own command, or another in its container."""
        service = self.services[name]
        stage = image(service["build"]["target"])
        command = command or [*(service.get("entrypoint") or stage["ENTRYPOINT"]), *service["command"]]
        root = self._mount(name)
        declared = stage["ENV"] | service.get("environment", {})
        environment = {key: self._moved(value, root) for key, value in declared.items()}
        environment |= {"PATH": f"{self.folder / 'bin'}:{os.defpath}", "TMPDIR": str(root / "tmp")}
        with (self.folder / f"{name}.log").open("ab") as log:
            words = [self._moved(word, root) for word in command]
            self.processes.append(subprocess.Popen(words, cwd=ROOT, env=environment, stdout=log, stderr=log))
        return self.processes[-1]

    def is_healthy(self, name):
        kind, *command = self.services[name]["healthcheck"]["test"]
        assert kind == "CMD"
        return self.start(name, command).wait(60) == 0

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()

    def _mount(self, name):
        root = self.folder / "containers" / name
        if not root.exists():
            (root / "tmp").mkdir(parents=True)
            for mount in sorted(self.services[name].get("volumes", []), key=lambda mount: mount["target"]):
                target = root / mount["target"].lstrip("/")
                target.parent.mkdir(exist_ok=True)
                target.symlink_to(self.volume(mount["source"]))
        return root

    def _moved(self, text, root):
        text = re.sub(rf"://({'|'.join(HOSTS)}):", "://127.0.0.1:", text)
        text = re.sub(rf":({'|'.join(PORTS)})\b", lambda port: f":{self.ports[port[1]]}", text)
        return re.sub(rf"(?<!\S)/({'|'.join(FOLDERS)})\b", lambda folder: f"{root}{folder[0]}", text)
