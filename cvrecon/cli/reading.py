"""How `--variable`, `--column` and `--dtype` apply to the two sites' files."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from common.model.errors import InputError
from cvrecon.cli.display import say

if TYPE_CHECKING:
    from common.samples import Samples


@dataclass(frozen=True)
class Reading:
    """Each option as typed: one value for both files, or `ALICE,BOB`, of which either may be empty."""

    variable: str | None
    column: str | None
    dtype: str | None

    def at(self, role: str) -> dict[str, str]:
        """The options of one site's file."""
        chosen = {}
        for name, typed in vars(self).items():
            values = (typed or "").split(",")
            if len(values) > 2:
                raise InputError(
                    f"--{name} takes one value, or ALICE,BOB, not {typed!r}; join I and Q with +", "invalid_option"
                )
            if value := values[0 if role == "alice" else -1].strip():
                chosen[name] = value
        return chosen

    def open_pair(self, alice_file: Path, bob_file: Path, spool: Path) -> tuple["Samples", "Samples"]:
        from common.samples import open_samples
        from cvrecon._acquisitions.readings import open_both

        openers = [partial(open_samples, file, spool=spool) for file in (alice_file, bob_file)]
        alice, bob = open_both(openers, [self.at("alice"), self.at("bob")])
        if alice_file.resolve() == bob_file.resolve() and self.at("alice") == self.at("bob"):
            say(f"warning: both sides are the same samples of {alice_file}; --variable or --column takes ALICE,BOB")
        return alice, bob
