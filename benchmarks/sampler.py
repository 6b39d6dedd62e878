"""Run `cvrecon ARGUMENTS` under a sampler: python -m benchmarks.sampler FILE ARGUMENTS

SIGUSR1 starts it. From then on, the kernel signals each thread after every 4 ms of its own CPU time, and the
thread appends its Python stack to FILE, and whether it holds Python's lock. Time spent waiting for a core is never
sampled, so other load does not skew the shares, as it does those of a sampler that goes by the wall clock.

It needs Linux 5.13, and root or `sysctl kernel.perf_event_paranoid=1`.
"""

import ctypes
import fcntl
import os
import platform
import re
import signal
import struct
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PERIOD_NANOSECONDS = 4_000_000  # a deep stack takes a millisecond to write, and that counts towards the next period

_PERF_EVENT_OPEN = {"x86_64": 298, "aarch64": 241}
_SOFTWARE, _TASK_CLOCK = 1, 1  # these and the flags are from linux/perf_event.h
_ENABLE = 0x2400
_DISABLED, _INHERIT, _INHERIT_THREAD, _REMOVE_ON_EXEC, _SIGTRAP = 1, 1 << 1, 1 << 35, 1 << 36, 1 << 37
_RECORD = struct.Struct("7q")  # 0, the thread, whether it holds the lock, and its clock before and after the handler
_FRAME = re.compile(r'File "(.*)", line (\S+) in (.*)')


class Frame(NamedTuple):
    file: str
    line: str
    function: str


class Sample(NamedTuple):
    seconds: float  # of CPU time since the thread's last sample, without the sampler's own
    thread: int
    holds_lock: bool
    stack: list[Frame]  # innermost first


def read_samples(path: Path) -> Iterator[Sample]:
    content, at, clocks = path.read_bytes(), 0, dict[int, float]()
    while 0 <= (end := content.find(0, at)) <= len(content) - _RECORD.size:
        _, thread, holds_lock, *times = _RECORD.unpack_from(content, end)
        entered, left = times[0] + times[1] / 1e9, times[2] + times[3] / 1e9
        stack = [Frame(*frame) for frame in _FRAME.findall(content[at:end].decode())]
        seconds = entered - clocks[thread] if thread in clocks else PERIOD_NANOSECONDS / 1e9
        yield Sample(seconds, thread, bool(holds_lock), stack)
        clocks[thread], at = left, end + _RECORD.size


def prepare_sampling(path: str) -> list[object]:
    """In this thread and those that it starts. Returns what the handler needs to stay alive."""
    from numba import cfunc, types

    function, int_, word = types.ExternalFunction, types.int32, types.int64
    lock, unlock = (function(f"pthread_mutex_{verb}", int_(word)) for verb in ("lock", "unlock"))
    write, read_clock = function("write", word(int_, word, word)), function("clock_gettime", int_(int_, word))
    fill, thread_id = function("memset", word(word, int_, word)), function("gettid", int_())
    holds_lock, thread_state = function("PyGILState_Check", int_()), function("PyGILState_GetThisThreadState", word())
    dump_stack, libc = function("_Py_DumpTraceback", types.void(int_, word)), ctypes.CDLL(None, use_errno=True)
    set_jump, jump = function("__sigsetjmp", int_(word, int_)), function("siglongjmp", types.void(word, int_))
    errno, copy = function("__errno_location", word()), function("memcpy", word(word, word, word))
    buffers = [ctypes.create_string_buffer(1024) for _ in range(4)]
    mutex, record, way_back, saved_errno = map(ctypes.addressof, buffers)
    on_signal, segfault = function("signal", word(int_, word)), int(signal.SIGSEGV)
    file, clock, size = (
        os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600),
        time.CLOCK_THREAD_CPUTIME_ID,
        _RECORD.size,
    )

    @cfunc("void(int32)")
    def give_up(_: int) -> None:
        """The stack of a thread that is just entering a function cannot be read."""
        jump(way_back, 1)

    give_up_address = give_up.address

    # Compiled, since Python's own handlers run later, and on the main thread.
    @cfunc("void(int32)")
    def handler(_: int) -> None:
        lock(mutex)
        copy(saved_errno, errno(), 4)
        read_clock(clock, record + 24)
        thread = thread_id()
        for byte in range(4):
            fill(record + 8 + byte, thread >> 8 * byte & 0xFF, 1)
        fill(record + 16, holds_lock(), 1)
        on_signal(segfault, give_up_address)
        if set_jump(way_back, 1) == 0 and thread_state() != 0:
            dump_stack(file, thread_state())
        on_signal(segfault, 0)
        read_clock(clock, record + 40)
        write(file, record, size)
        copy(errno(), saved_errno, 4)
        unlock(mutex)

    libc.signal(signal.SIGTRAP, ctypes.c_void_p(handler.address))
    flags = _DISABLED | _INHERIT | _INHERIT_THREAD | _REMOVE_ON_EXEC | _SIGTRAP
    event = struct.pack("IIQQ16xQ80x", _SOFTWARE, 128, _TASK_CLOCK, PERIOD_NANOSECONDS, flags)
    if (counter := libc.syscall(_PERF_EVENT_OPEN[platform.machine()], event, 0, -1, -1, 0)) < 0:
        sys.exit(f"perf_event_open: {os.strerror(ctypes.get_errno())}\n{__doc__}")
    signal.signal(signal.SIGUSR1, lambda *_: fcntl.ioctl(counter, _ENABLE))
    return [handler, give_up, buffers]


if __name__ == "__main__":
    from cvrecon.__main__ import main

    sampling = prepare_sampling(sys.argv.pop(1))
    main()
