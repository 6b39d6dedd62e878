"""Compile kernels with Numba: serial, without the GIL, and cached on disk where that is possible.

Kernels add up in plain loops: one that calls `array.sum()` makes Numba import SciPy whenever it is loaded.
"""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted

if sys.platform != "win32":
    import fcntl

Function = TypeVar("Function", bound=Callable[..., Any])

_OUR_PACKAGES = ("common.", "alice_service.", "bob_service.", "cvrecon.")


def kernel(function: Function) -> Function:
    """Compile on first call. Threads may run the result side by side."""
    return _compile(function, fastmath=False)


def float_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that they vectorise. Not for what both ends must agree on."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp", "nnan", "ninf"})


def inline(function: Function) -> Function:
    """A helper that only kernels call."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    # Numba notices edits to a kernel's own file only. The name is part of its cache key, so it carries the rest.
    function.__qualname__ += "_" + _imports_digest(sys.modules[function.__module__])
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable, so there can be no cache
        compiled._cache = _QuickCache(function)
    return cast(Function, compiled)


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba readies its whole compiler, SciPy included, before it loads machine code that needs only its runtime."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Two processes that saved side by side could both take one file name, and the index name the wrong code."""
        with contextlib.suppress(OSError):  # a full disk only costs compiling again
            self._impl.locator.ensure_cache_path()
            with Path(self._cache_path, "saving.lock").open("ab") as lock:
                if sys.platform != "win32":
                    fcntl.flock(lock, fcntl.LOCK_EX)
                super().save_overload(signature, compiled)


@cache
def _imports_digest(module: ModuleType) -> str:
    """Of what a module's kernels can compile in from elsewhere: constants, other kernels and the vector type."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for name, value in sorted(vars(module).items()):
        home = sys.modules[value.py_func.__module__] if is_jitted(value) else value
        if isinstance(value, int | float):
            digest.update(f"{name}={value}".encode())
        elif isinstance(home, ModuleType) and home is not module and home.__name__.startswith(_OUR_PACKAGES):
            digest.update(Path(home.__file__ or "").read_bytes() + _imports_digest(home).encode())
    return digest.hexdigest()[:8]
