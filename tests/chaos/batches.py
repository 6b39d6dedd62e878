"""The batches of the workload. A new kind is a row of KINDS."""

from dataclasses import dataclass, field

import numpy as np

from tests.services.harness import gaussian_pair

ROLES = ("alice", "bob")
SIZES = (30_000,) * 6 + (60_000,) * 3 + (300_000,)  # the last has several frames


@dataclass(frozen=True)
class Kind:
    name: str
    weight: int
    options: dict  # the query of the upload
    parts: tuple[str, ...]  # what both sites serve once it is done
    feeds_pool: bool = False


KINDS = (
    Kind("key", 1, {}, ("key", "kept")),
    Kind("secret", 1, {"eve_bits_per_sample": 0.3}, ("secret", "kept")),
    Kind("etsi", 2, {"eve_bits_per_sample": 0.3, "delivery": "etsi"}, ("kept",), feeds_pool=True),
    # A block may end at any moment and take its batches' files with it, so none of them is owed.
    Kind("stream", 2, {"eve_bits_per_sample": 0.3, "stream": "served", "block_samples": 80_000}, ()),
    Kind("pool", 1, {"eve_bits_per_sample": 0.3, "stream": "pool", "block_samples": 50_000, "delivery": "etsi"}, ()),
)


@dataclass(eq=False)
class Batch:
    id: str
    kind: Kind
    seed: int  # of its samples
    samples: int
    round: int
    excluded_at: str | None = None  # the site that gets a list of exclusions
    is_replay: bool = False  # its samples are those of an earlier batch
    is_deleted: bool = False
    was_done: bool = False  # at both sites, whatever they have lost since
    sent_to: set = field(default_factory=set)  # the sites that have accepted or refused it for good
    held_by: set = field(default_factory=set)
    reports: dict = field(default_factory=dict)  # the last of each site
    served: set = field(default_factory=set)  # sites and parts that have come out since the last damage

    def data(self, role):
        return gaussian_pair(self.seed, self.samples)[ROLES.index(role)]

    @property
    def exclusions(self):
        return np.arange(self.seed % 1000, self.samples, 37)

    def state(self, role):
        return self.reports[role]["state"] if role in self.reports else None

    def note(self, role, report):
        self.reports[role] = report
        self.was_done |= all(self.state(each) == "done" for each in ROLES)


def rehearse():
    """Load the kernels that these batches need."""
    import cvrecon

    for samples in sorted(set(SIZES)):
        cvrecon.reconcile(*gaussian_pair(0, samples), eve_bits_per_sample=0.3)
