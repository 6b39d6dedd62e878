"""Every call into CuPy. `cuda` is the module `cupy.cuda`.

The kernels include no header, and CuPy's arrays are not used, so of the CUDA toolkit only NVRTC is needed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

THREADS = 128  # in a block

Grid = tuple[int, int]  # blocks along x and y


def compile_cubin(cuda: Any, source: str, architecture: str) -> bytes:
    """Machine code, since a driver refuses the PTX of an NVRTC that is newer than itself. This needs no card."""
    nvrtc = cuda.nvrtc
    program = nvrtc.createProgram(source, "cvrecon.cu", (), ())
    try:
        nvrtc.compileProgram(program, (f"--gpu-architecture={architecture}", "--std=c++17", "--fmad=false"))
        return bytes(nvrtc.getCUBIN(program))
    except nvrtc.NVRTCError:
        raise RuntimeError(f"NVRTC cannot compile for {architecture}: {nvrtc.getProgramLog(program)}") from None
    finally:
        nvrtc.destroyProgram(program)


class Driver:
    """The first card that the process sees, which is the one that every new thread starts on."""

    def __init__(self, cuda: Any) -> None:
        card = cuda.runtime.getDeviceProperties(0)
        self.name: str = card["name"].decode()
        self.processors: int = card["multiProcessorCount"]
        self._architecture = f"sm_{card['major']}{card['minor']}"
        self._cuda, self._pool = cuda, cuda.MemoryPool()

    def load(self, source: str, names: Sequence[str]) -> dict[str, object]:
        """The kernels are looked up here, since that needs a context, which another thread may not have yet."""
        module = self._cuda.Module()
        module.load(compile_cubin(self._cuda, source, self._architecture))
        return {name: module.get_function(name) for name in names}

    def allocate(self, size: int) -> tuple[int, object]:
        """An address, and the object that keeps it from reuse. Raises MemoryError when the card is full."""
        memory = self._pool.malloc(size)
        return memory.ptr, memory

    def pinned(self, size: int) -> NDArray[np.uint8]:
        """Host memory that the card reads and writes by itself."""
        return np.frombuffer(self._cuda.alloc_pinned_memory(size), np.uint8, size)

    def stream(self) -> "Stream":
        return Stream(self._cuda)


class Stream:
    """Work that the card does in order, and at the latest in `wait`."""

    def __init__(self, cuda: Any) -> None:
        self._runtime, self._stream = cuda.runtime, cuda.Stream(non_blocking=True)
        self._done = cuda.Event(block=True, disable_timing=True)  # waiting on the stream itself would spin on a core

    def copy(self, target: int, source: int, size: int) -> None:
        self._runtime.memcpyAsync(target, source, size, self._runtime.memcpyDefault, self._stream.ptr)

    def zero(self, address: int, size: int) -> None:
        self._runtime.memsetAsync(address, 0, size, self._stream.ptr)

    def launch(self, kernel: Any, grid: Grid, arguments: Sequence[int]) -> None:
        """Every parameter of a kernel is a pointer or a 64-bit integer."""
        kernel(grid, (THREADS,), tuple(map(np.int64, arguments)), stream=self._stream)

    def record(self, launches: Callable[[], None]) -> object:
        """A graph of the launches, which are not run."""
        self._stream.begin_capture()
        try:
            launches()
        finally:
            graph = self._stream.end_capture()
        return graph

    def replay(self, graph: Any) -> None:
        graph.launch(self._stream)

    def wait(self) -> None:
        self._done.record(self._stream)
        self._done.synchronize()
