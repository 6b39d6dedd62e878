"""The names of array types, each with one meaning."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Phasors = NDArray[np.complex128]  # I + iQ
Int16s = NDArray[np.int16]
Indices = NDArray[np.int32]  # into a code's rows or columns
Positions = NDArray[np.int64]  # of samples in a batch
Flags = NDArray[np.bool_]
ByParity = tuple[float, float]  # for the even samples and the odd: I and Q, where they alternate
