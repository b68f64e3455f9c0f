from typing import Any

import numpy as np
from numpy.typing import NDArray

def join(
    keys: tuple[NDArray[Any], NDArray[Any]],
    rows: tuple[NDArray[Any], NDArray[Any]],
    weights: tuple[memoryview | None, ...],
    width: int,
    salt: bytes,
    places: NDArray[np.int64],
    sums: NDArray[Any],
    hits: NDArray[np.uint32],
    /,
) -> int: ...
