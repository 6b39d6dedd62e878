"""Judge what the nodes and the commands have written."""

import json

_FAULTS = ("Traceback", '"stack"', "internal error", "internal_error")
_ALARMS = ("state_damaged", "state_restored", "state_wiped", "peer_state", "keys_purged", '"level": "error"')


class LogReader:
    def __init__(self, site, judge):
        self._site, self._judge, self._read = site, judge, 0

    def judge_new_lines(self):
        with self._site.log_file.open("rb") as file:
            file.seek(self._read)
            text = file.read()
        self._read += len(text)
        for line in text.decode(errors="replace").splitlines():
            where = f"at {self._site.role}: {_shortened(line)}"
            self._judge.require(not any(word in line for word in _FAULTS), f"traceback {where}")
            if self._judge.is_gentle:
                self._judge.require(not any(word in line for word in _ALARMS), f"false alarm {where}")


def _shortened(line):
    try:
        event = json.loads(line)
        return json.dumps(event | {"stack": event["stack"][-4:]})
    except (ValueError, KeyError, TypeError):
        return line
