"""Names for the array types that the parts hand to each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's annotations lose the precision in most arithmetic, so the floating type is left open.
Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

# One value a member under each parameter's name.
Parameters = Mapping[str, Floats]
