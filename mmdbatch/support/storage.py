"""Atomic files, content hashes, and the cache directory."""

import hashlib
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL.Image import Image
from torch import Tensor

from .messages import warn

Arrays = dict[str, NDArray[Any]]
_CACHE_VERSION = 2  # raise it whenever features or factors are computed differently


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Readers of `path` see the old file or the whole new one, never a part."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_arrays(path: str | os.PathLike[str]) -> Arrays:
    """Read an .npz file. Its checksums turn any damage into a ValueError."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                # NumPy trusts a header before the checksum is reached, and may never reach it.
                if archive.zip is None or archive.zip.testzip() is not None:
                    raise ValueError("a checksum is wrong")
                return dict(archive)
        except Exception as error:  # zipfile has a different one for each kind of damage
            raise ValueError(f"{path} is damaged or is not an mmdbatch file: {error}") from error


def check_version(found: object, newest: int, what: str) -> None:
    if found is None:
        raise ValueError(f"This is not {what}: it has no format version")
    if not isinstance(found, int):
        raise ValueError(f"The version of {what} must be a whole number, but got {found!r}")
    if not 1 <= found <= newest:
        raise ValueError(
            f"This is {what} of format version {found!r}, but this mmdbatch reads up to version "
            f"{newest}. Upgrade mmdbatch"
        )


@dataclass(frozen=True)
class Streamed:
    """A float64 array that is too large to hold, as its blocks of rows."""

    shape: tuple[int, ...]
    blocks: Iterable[NDArray[Any]]


class Digest:
    """A hash of arrays, images, text and containers of them."""

    def __init__(self, *values: Any) -> None:
        self._hash = hashlib.sha256()
        self.complete = True  # False once it has met an object that it cannot look into
        self.add(values)

    def add(self, value: Any) -> None:
        if isinstance(value, Tensor):
            value = value.detach().cpu()
            value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
        elif isinstance(value, Image):
            self.add((value.mode, value.getpalette()))
            value = np.asarray(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            self._hash.update(f"{value.dtype.str}{value.shape}".encode())
            self._hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif isinstance(value, Streamed):  # hashed as the whole array would be
            self._hash.update(f"{np.dtype(np.float64).str}{value.shape}".encode())
            for block in value.blocks:
                self._hash.update(block.tobytes())
        elif isinstance(value, Mapping):
            self.add([(str(key), item) for key, item in value.items()])
        elif isinstance(value, list | tuple | np.ndarray):
            self._hash.update(f"[{len(value)}".encode())
            for item in value:
                self.add(item)
        elif isinstance(value, bytes):
            self._hash.update(f"b{len(value)}:".encode() + value)
        elif value is None or isinstance(value, str | int | float | np.generic | os.PathLike):
            self._hash.update(f"{value!s}\0".encode(errors="backslashreplace"))
        else:
            self.complete = False

    def hex(self) -> str:
        return self._hash.hexdigest()


class Cache:
    """Arrays kept in a directory under a hash of all that they depend on."""

    def __init__(self, directory: str | os.PathLike[str] | None) -> None:
        self._directory = None if directory is None else Path(directory).expanduser()
        if self._directory is not None:
            try:
                self._directory.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ValueError(
                    f"cache_dir={str(directory)!r} cannot be used ({error.strerror}). "
                    "Give a directory that you can write to, or None"
                ) from error

    def fetch(
        self, kind: str, key: Callable[[], Digest | None], compute: Callable[[], Arrays]
    ) -> Arrays:
        """`key` runs only if there is a directory, and returns None for what cannot be keyed."""
        digest = None if self._directory is None else key()
        if self._directory is None or digest is None or not digest.complete:
            return compute()
        path = self._directory / f"{kind}-v{_CACHE_VERSION}-{digest.hex()}.npz"
        with suppress(OSError, ValueError):  # missing or damaged: compute it again
            stored = read_arrays(path)
            # The archive's list of its members has no checksum, so one could be lost unnoticed.
            if str(stored.pop("members", None)) == ",".join(stored):
                return stored
        arrays = compute()
        try:
            with atomic_write(path) as file:
                np.savez(file, members=",".join(arrays), **arrays)  # type: ignore[arg-type]
        except OSError as error:
            warn(f"Could not write to the cache: {error}")
        return arrays

    def __bool__(self) -> bool:
        return self._directory is not None
