"""What befalls a state folder. A node may be changing it meanwhile, so any file may vanish at any step."""

import contextlib
import os
import re
import shutil
from collections import defaultdict
from pathlib import Path

_VANISHED = (FileNotFoundError, FileExistsError, NotADirectoryError)


def files_of(folder):
    return sorted(Path(parent, name).relative_to(folder) for parent, _, names in os.walk(folder) for name in names)


def kind_of(file):
    return re.sub("[0-9a-f]{24}", "*", str(file))


def is_memory(file):
    """Whether the file is part of what a node knows of its past and of its peer's."""
    return "ledger" in file.name


def choose(files, random):
    """Each kind of file equally often, and the two databases more, however many batches there are."""
    kinds = defaultdict(list)
    for file in files:
        kinds[kind_of(file)].append(file)
    weights = [3 if kind in ("ledger.sqlite", "etsi.sqlite") else 2 if "journal" in kind else 1 for kind in kinds]
    return random.choice(random.choices(list(kinds.values()), weights)[0]) if kinds else None


def flip(path, random):
    """Mostly in a byte that is not zero, since much of a database is padding. Returns whether anything changed."""
    with contextlib.suppress(*_VANISHED), path.open("r+b", buffering=0) as file:
        if content := file.read():
            places = [random.randrange(min(len(content), random.choice((128, *[len(content)] * 7)))) for _ in range(20)]
            place = next((place for place in places if content[place]), places[0])
            file.seek(place)
            return bool(file.write(bytes([content[place] ^ 1 << random.randrange(8)])))
    return False


def truncate(path, random):
    with contextlib.suppress(*_VANISHED):
        if size := path.stat().st_size:
            anywhere = random.randrange(size)
            os.truncate(path, random.choice((0, size - 1, anywhere, anywhere // 4096 * 4096)))
            return True
    return False


def delete(path, _):
    with contextlib.suppress(*_VANISHED):
        path.unlink()
        return True
    return False


def differs(one, other):
    with contextlib.suppress(*_VANISHED):
        return one.read_bytes() != other.read_bytes()
    return True


def put(source, target, is_in_place):
    """Over the file as `cp` does, or by a rename as `rsync` does."""
    with contextlib.suppress(*_VANISHED):
        content = source.read_bytes()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target if is_in_place else target.with_name(f".{target.name}.copy")
        draft.write_bytes(content)
        draft.replace(target)
        return True
    return False


def copy(source, target, random):
    """File by file, in any order, so that a copy of a running node is of no one moment."""
    files = files_of(source)
    target.mkdir(exist_ok=True)
    for file in random.sample(files, len(files)):
        put(source / file, target / file, is_in_place=True)


def wipe(folder):
    shutil.rmtree(folder, ignore_errors=True)
