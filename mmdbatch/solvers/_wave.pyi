from typing import Any

from numpy.typing import NDArray

# compiled.py says what the tuples hold.
def build(
    batches: tuple[Any, ...],
    stripes: tuple[NDArray[Any], ...],
    settings: tuple[Any, ...],
    lanes: int,
    /,
) -> None: ...
