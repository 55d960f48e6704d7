from typing import Any

import numpy as np
from numpy.typing import NDArray

def build(
    factor: NDArray[np.float32],
    spectrum: NDArray[np.float32],
    energies: NDArray[np.floating[Any]],
    rows: NDArray[np.int64],
    kinds: NDArray[np.int64],
    edges: NDArray[np.int64],
    batches: NDArray[np.int64],
    sums: NDArray[np.float32],
    energy_left: NDArray[np.floating[Any]],
    occupancy: NDArray[np.int32],
    lookahead: float,
    lanes: int,
    /,
) -> None: ...
