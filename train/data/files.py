"""Files, compressed or not."""

from __future__ import annotations

import gzip
import zlib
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


def read_bytes(path: Path) -> bytes:
    """The contents of `path`, or of `path`.gz."""
    raw = (found := existing(path)).read_bytes()
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{found} is a damaged gzip file: {error}. Copy it again") from error


def read_text(path: Path) -> str:
    return decoded(read_bytes(path), path)
