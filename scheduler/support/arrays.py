"""The types of the arrays that hold a workload and a schedule."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Index = NDArray[np.uint32]  # unsigned, so that a compiled kernel has no negative index to test for
