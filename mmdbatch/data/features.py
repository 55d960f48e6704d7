"""Turn a source into a float32 matrix with one row for each sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.arguments import check_name
from ..support.arrays import spans
from ..support.devices import CPU
from ..support.memory import require_memory
from ..support.messages import progress, warn
from ..support.storage import Arrays, Cache, Digest
from .datasets import open_source
from .extractors import Reader, choose_reader, flatten, identity_of, named_fields
from .fields import FEATURE_NAMES
from .source import Source, spread_over
from .tensors import Parts, as_tensor, on_host, require_one_shape

_CHUNK_VALUES = 2**22
STANDARDIZE = "standardize the columns"
FOR_SAMPLER = f'{STANDARDIZE}. The sampler does so with features="standardized"'
_CALLABLE_BATCH = 256
_FAR = 1e12  # outliers are clamped to this, so that squared distances stay finite


@dataclass(frozen=True)
class Features:
    """(The user's features − an offset) / `unit`, so that float32 holds any shift and scale."""

    matrix: Tensor
    unit: float
    fingerprint: str  # of the inputs, so arithmetic that differs between machines cannot change it
    opaque: bool = False  # the inputs are objects, which the fingerprint cannot look into
    device: torch.device = CPU  # where they came from. `matrix` is on the host
    words: str = ""  # how they were made
    signals: bool = False  # from images or series
    given: bool = False  # as an array, so the dataset's inputs were not read


def extract(
    source: Source, features: Any, cache: Cache, advice: str | None = FOR_SAMPLER
) -> Features:
    """Read the `features`: a name, a callable on batches, or an array with a row for each sample.

    If one column's units would decide everything, it warns with this `advice`, unless that is None.
    """
    if source.size == 0:
        raise ValueError("The dataset is empty. It needs at least one sample")
    if named_fields(features):  # the source gives only those
        features = "named"
    elif isinstance(features, str) or features is None:
        features = check_name("features", features, FEATURE_NAMES)
    elif not callable(features):
        given = open_source(features, raw=True)
        if given.size != source.size:
            raise ValueError(
                f"features has {given.size} rows, but the dataset has {source.size} samples. "
                "Give one row for each sample"
            )
        source, features = given, "given"
    probe, device = source.inputs(spread_over(range(source.size))), None
    if not callable(features):
        probe, device = on_host(probe)
    read, words, signals = choose_reader(features, probe, source.size)
    sample = read(probe)
    if sample.shape[1] == 0:
        raise ValueError("The features have no columns. Give at least one value for each sample")
    require_memory(
        source.size * (sample.shape[1] + 64.0),
        CPU,
        f"The features of {source.size:,} samples ({sample.shape[1]:,} values each)",
        "Pass smaller features=, such as embeddings",
    )

    def compute() -> Features:
        return _read_all(source, read, sample, _chunk_rows(features, probe), callable(features))

    cached = cache and read is not flatten
    found = _cached(source, features, probe, sample, compute, cache) if cached else compute()
    if features == "standardized":
        spread = found.matrix.std(0, correction=0)
        found.matrix.sub_(found.matrix.mean(0)).div_(torch.where(spread > 0, spread, 1))
        found, words = replace(found, unit=1.0), f"{words}, standardized"
    elif advice and read is flatten:
        _warn_of_dominant_columns(found.matrix, advice)
    found = replace(found, words=words, signals=signals, given=features == "given")
    return replace(found, device=device or sample.device)


def _chunk_rows(features: Any, probe: Any) -> int:
    if callable(features):
        return _CALLABLE_BATCH
    largest = max(map(_size_of, probe))
    return int(np.clip(_CHUNK_VALUES // largest, 8, 8192))


def _size_of(sample: Any) -> int:
    if isinstance(sample, Mapping) and "input_ids" in sample:
        return len(sample["input_ids"]) or 1
    return (
        sum(map(_size_of, sample)) if isinstance(sample, Parts) else as_tensor(sample).numel() or 1
    )


def _read_all(source: Source, read: Reader, sample: Tensor, rows: int, on_device: bool) -> Features:
    sample = sample.cpu().double().nan_to_num(0, 0, 0)
    offset = sample.median(0).values
    spreads = (sample - offset).abs().amax(1)
    unit = float(spreads[spreads > 0].median()) if spreads.any() else 1.0
    matrix = torch.empty(source.size, len(offset), dtype=torch.float32, device=CPU)
    digest = Digest()
    for span in progress(spans(source.size, rows), "features"):
        samples = source.inputs(np.arange(span.start, span.stop))
        samples = samples if on_device else on_host(samples)[0]
        digest.add(samples)
        chunk = read(samples).cpu()
        require_one_shape({chunk.shape[1:], offset.shape})
        wide = chunk.dtype in (torch.float64, torch.int64, torch.int32) or not 1e-20 < unit < 1e20
        chunk = chunk.double() if wide else chunk.float()
        bad = (chunk.amin(1).isfinite() & chunk.amax(1).isfinite()).logical_not_().nonzero()
        if len(bad):
            raise ValueError(
                f"The features hold NaN or infinity, first in row {span.start + int(bad[0])}. "
                "Fill in or drop such rows"
            )
        if wide:
            matrix[span] = (chunk - offset).div_(unit).clamp_(-_FAR, _FAR)
        else:
            torch.sub(chunk, offset.float(), out=matrix[span]).div_(unit).clamp_(-_FAR, _FAR)
    return Features(matrix, unit, digest.hex(), not digest.complete)


def _cached(
    source: Source,
    features: Any,
    probe: Any,
    sample: Tensor,
    compute: Callable[[], Features],
    cache: Cache,
) -> Features:
    def key() -> Digest | None:
        digest = identity_of(features) if callable(features) else Digest(features)
        if digest is None:
            return None
        digest.add((probe, sample))  # catches what else may have changed, such as a library
        for span in progress(spans(source.size, 256), "cache key"):
            rows = np.arange(span.start, span.stop)
            paths = source.files(rows)  # far quicker to hash than to decode
            digest.add(
                [Path(path).read_bytes() for path in paths] if paths else source.inputs(rows)
            )
        return digest

    def arrays() -> Arrays:
        found = compute()
        return {
            "matrix": found.matrix.numpy(),
            "unit": np.array(found.unit),
            "fingerprint": np.array(found.fingerprint),
        }

    stored = cache.fetch("features", key, arrays)
    matrix = torch.from_numpy(stored["matrix"])
    return Features(matrix, float(stored["unit"]), str(stored["fingerprint"]))


def _warn_of_dominant_columns(matrix: Tensor, advice: str) -> None:
    variances, columns = (
        matrix[:: 1 + len(matrix) // 8192].var(0, correction=0).sort(descending=True)
    )
    variances = variances[variances > 0]
    for count in range(1, min(8, len(variances) // 2) + 1):
        rest = variances[count:]
        far_larger = variances[count - 1] > 100 * rest.median()
        if far_larger and variances[:count].sum() > 20 * rest.sum():
            warn(
                f"Column {', '.join(map(str, columns[:count].tolist()))} of the features is in "
                "such large units that it alone would decide the batches. Leave it out if it "
                f"holds ids. Otherwise, unless that is meant, {advice}"
            )
            return
