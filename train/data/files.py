"""Text files, compressed or not."""

from __future__ import annotations

import gzip
from pathlib import Path

from ..toml_files import decoded


def existing(path: Path) -> Path:
    """`path`, or else `path`.gz."""
    for each in (path, path.with_name(f"{path.name}.gz")):
        if each.is_file():
            return each
    raise ValueError(
        f"{path} is missing. Set root= or table=, or see docs/training.md for its source"
    )


def read_text(path: Path) -> str:
    """The text of `path`, or of `path`.gz."""
    raw = (found := existing(path)).read_bytes()
    return decoded(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, found)
