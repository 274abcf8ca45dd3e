"""Type names that the whole package uses."""

import os
from typing import Any, TypeAlias

from numpy.typing import NDArray

Host: TypeAlias = NDArray[Any]
Array: TypeAlias = Any  # NumPy on the CPU back end, CuPy on the CUDA one
PathLike: TypeAlias = str | os.PathLike[str]
