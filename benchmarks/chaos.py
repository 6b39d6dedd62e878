"""Kill, cut, damage, restore and wipe two real nodes under load. tests/chaos/run.py has the rules."""

import argparse
import shutil
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from tests.chaos.judge import Violation
from tests.chaos.run import Chaos


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("faults", type=int, nargs="?", default=1000, help="at least this many")
    parser.add_argument("seed", type=int, nargs="?", default=1, help="of the samples, the faults and the pauses")
    options = parser.parse_args()
    folder, began, violation = Path(tempfile.mkdtemp(prefix="cvrecon-chaos-")), time.monotonic(), None
    with closing(Chaos(folder, options.seed)) as chaos:
        try:
            chaos.run(options.faults)
        except Violation as error:
            violation = error
    for name, count in chaos.counts.items():
        print(f"{count:>9,}  {name}")
    if violation:
        sys.exit(f"Violated {violation}")  # the folder stays, as evidence
    shutil.rmtree(folder)
    print(f"No invariant was violated, with seed {options.seed}, in {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    main()
