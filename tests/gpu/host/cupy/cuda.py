"""The part of `cupy.cuda` that the product calls, on the host. g++ compiles the kernels.

It is as unkind as a card may be. A stream does nothing until it is waited for, fresh memory is full of rubbish, a
transfer must lie inside one allocation, and memory that is freed unerased or overrun is noted in `state`.
"""

import ctypes
import hashlib
import itertools
import os
import random
import re
import subprocess
import threading
import weakref
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

NAME = "Host card"
HERE = Path(__file__).parent
GUARD, RUBBISH = 256, 0xA5
_INSTRUMENTED = (
    "-O1",
    "-fsanitize=thread,alignment,bounds,shift-exponent,signed-integer-overflow,integer-divide-by-zero",
    "--param=tsan-instrument-func-entry-exit=0",
    "-nodefaultlibs",  # accesses.cpp takes the place of the sanitizers' own
    "-lgcc",
)


class State:
    def __init__(self):
        self.card, self.pinned = {}, {}  # arrays by their address
        self.misuses = []
        self.checks_accesses, self.touches = False, {}  # for accesses.cpp; set it before the card is opened
        self.processors = 1
        self.memory_limit = 1 << 40
        self.before_wait = lambda: None  # where a test makes it fail
        self.widest_grid = self.launches = 0


state = State()
_streams, _numbers, _turns = weakref.WeakValueDictionary(), itertools.count(3), random.Random(1)
_checking = threading.Lock()


class NVRTCError(RuntimeError):
    pass


def _compile(program, options):
    kernels = re.findall(r'extern "C" __global__ void (?:__launch_bounds__\(.*?\) )?(\w+)', program.source)
    entries = [
        f'extern "C" void run_{name}(const long long *launch) {{ run_grid({name}, launch); }}' for name in kernels
    ]
    source = "\n".join([(HERE / "grid.h").read_text(), program.source, *entries])
    try:
        program.library = _build(source, *(_INSTRUMENTED if state.checks_accesses else ["-O2"]))
    except subprocess.CalledProcessError as error:
        program.log = error.stderr
        raise NVRTCError from None


def _build(source, *flags):
    library = HERE / "__pycache__" / f"{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        own = library.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++17", "-ffp-contract=off", "-fno-semantic-interposition", "-shared", "-fPIC"]
        command += ["-xc++", "-", "-o", own, *flags]
        subprocess.run(command, input=source, text=True, capture_output=True, check=True)
        own.replace(library)
    return library


@cache
def _checker():
    checker = ctypes.CDLL(_build((HERE / "accesses.cpp").read_text(), "-O2"), ctypes.RTLD_GLOBAL)
    checker.end_launch.restype = ctypes.c_char_p
    return checker


def _run_checked(entry, launch):
    with _checking:
        held = [(start, memory, state.touches[start]) for start, memory in state.card.copy().items()]
        table = np.array([(start, len(memory), touches.ctypes.data) for start, memory, touches in held], np.uint64)
        _checker().begin_launch(table.ctypes, len(table))
        entry(launch)
        if finding := _checker().end_launch():
            state.misuses.append(f"{finding.decode()} in {entry.__name__.removeprefix('run_')}")


nvrtc = SimpleNamespace(
    NVRTCError=NVRTCError,
    createProgram=lambda source, name, headers, include_names: SimpleNamespace(source=source),
    compileProgram=_compile,
    getCUBIN=lambda program: bytes(program.library),
    getProgramLog=lambda program: program.log,
    destroyProgram=lambda program: None,
)


class Module:
    def load(self, cubin):
        if state.checks_accesses:
            _checker()
        self._library = ctypes.CDLL(cubin.decode())

    def get_function(self, name):
        entry = self._library[f"run_{name}"]

        def launch(grid, block, args, shared_mem=0, stream=None):
            assert type(grid) is type(block) is tuple and all(type(each) is np.int64 for each in args)
            assert min(grid) > 0 and grid[1] < 1 << 16

            def run():
                state.launches, state.widest_grid = state.launches + 1, max(state.widest_grid, grid[1])
                numbers = (ctypes.c_longlong * (5 + len(args)))(*grid, *block, _turns.getrandbits(2), len(args), *args)
                _run_checked(entry, numbers) if state.checks_accesses else entry(numbers)

            stream.work.append(run)

        return launch


class MemoryPool:
    def malloc(self, size):
        if size + sum(map(len, list(state.card.values()))) > state.memory_limit:
            raise MemoryError
        return _Memory(size)


class _Memory:
    def __init__(self, size):
        whole = np.full(size + 3 * GUARD, RUBBISH, np.uint8)
        start = GUARD + -whole.ctypes.data % GUARD
        self.ptr = whole.ctypes.data + start
        if state.checks_accesses:
            state.touches[self.ptr] = np.zeros((size, 3), np.uint32)
        state.card[self.ptr] = whole[start : start + size]
        weakref.finalize(self, _free, state, self.ptr, whole[:start], whole[start + size :]).atexit = False


def _free(state, address, *guards):
    if state.card.pop(address).any():
        state.misuses.append("freed unerased")
    if any((guard != RUBBISH).any() for guard in guards):
        state.misuses.append("overrun")


def alloc_pinned_memory(size):
    memory = np.zeros(size + GUARD, np.uint8)  # CuPy rounds up too
    state.pinned[memory.ctypes.data] = memory
    return memory.data


def _span(address, size):
    for start, memory in (state.card | state.pinned).items():
        if start <= address and address + size <= start + len(memory):
            return memory[address - start :][:size]
    raise RuntimeError("cudaErrorInvalidValue")


def _copy(dst, src, size, kind, stream):
    assert kind == runtime.memcpyDefault
    _streams[stream].work.append(lambda: np.copyto(_span(dst, size), _span(src, size)))


runtime = SimpleNamespace(
    memcpyDefault=4,
    getDeviceProperties=lambda device: {
        "name": NAME.encode(),
        "multiProcessorCount": state.processors,
        "major": 9,
        "minor": 0,
    },
    memcpyAsync=_copy,
    memsetAsync=lambda ptr, value, size, stream: _streams[stream].work.append(lambda: _span(ptr, size).fill(value)),
)


class Stream:
    def __init__(self, non_blocking=False):
        self.ptr, self.work = next(_numbers), []
        _streams[self.ptr] = self

    def begin_capture(self):
        self._earlier, self.work = self.work, []

    def end_capture(self):
        graph, self.work = Graph(self.work), self._earlier
        return graph


class Graph:
    def __init__(self, work):
        self._work = work

    def launch(self, stream):
        stream.work += self._work


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._work = []

    def record(self, stream):
        self._work, stream.work = self._work + stream.work, []

    def synchronize(self):
        work, self._work = self._work, []
        state.before_wait()
        for step in work:
            step()
