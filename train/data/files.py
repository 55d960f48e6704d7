"""Text files, compressed or not."""

from __future__ import annotations

import gzip
from pathlib import Path

from ..toml_files import decoded


def read_text(path: Path) -> str:
    """The text of `path`, or of `path`.gz."""
    packed = path.with_name(f"{path.name}.gz")
    if path.exists():
        return decoded(path.read_bytes(), path)
    if packed.exists():
        return decoded(gzip.decompress(packed.read_bytes()), packed)
    raise ValueError(f"{path} is missing. Set root=, or see docs/training.md for its source")
