"""Where random bytes come from: `os.urandom`, or in tests a seeded generator."""

from collections.abc import Callable

RandomBytes = Callable[[int], bytes]
