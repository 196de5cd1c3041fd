"""Names for the array types. A kernel's signature is read from them: the element, and the axes."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Floats = Annotated[NDArray[np.float64], "f8", 1]
Matrix = Annotated[NDArray[np.float64], "f8", 2]
Cube = Annotated[NDArray[np.float64], "f8", 3]
Ints = Annotated[NDArray[np.int64], "i8", 1]
IntMatrix = Annotated[NDArray[np.int64], "i8", 2]
IntCube = Annotated[NDArray[np.int64], "i8", 3]
Flags = Annotated[NDArray[np.bool_], "?", 1]
BoolMatrix = Annotated[NDArray[np.bool_], "?", 2]
Bools = NDArray[np.bool_]
