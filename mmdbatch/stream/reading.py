"""The features, the labels and the fingerprint of a pool's samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.extractors import Chosen, are_ids, callable_reader, choose_reader, named_fields
from ..data.features import Features
from ..data.fields import Fields, are_tokens, find_fields, is_label, one_row, plain
from ..data.labels import Targets, given_targets, locates_labels
from ..data.signals import count_tokens, is_mask_of
from ..data.source import spread_over
from ..data.tensors import NotNumeric, Parts, as_tensor, stack
from ..support.arrays import Floats, spans
from ..support.devices import CPU, solving_device, to_host
from ..support.messages import warn
from ..support.storage import Digest
from .outline import is_array, parts_of
from .pools import Pool

_CHUNK_VALUES, _CALLABLE_ROWS = 2**24, 256


def fields_of(pool: Pool, features: Any, labels: Any) -> Fields:
    """Find the inputs and the label among the fields of a few of the pool's samples."""
    rows = spread_over(range(len(pool))).tolist()
    samples, named = pool.samples(rows), locates_labels(labels) and not callable(labels)
    if isinstance(first := samples[0], Mapping):  # such as WebDataset's __key__ and __url__
        samples = [
            {k: v for k, v in each.items() if not str(k).startswith("__")} for each in samples
        ]
    fields = find_fields(samples, rows, labels if named else None, named_fields(features))
    by_position = isinstance(first, tuple | list) and labels not in getattr(first, "_fields", ())
    if named and (fields.label is None or (isinstance(labels, str) and by_position)):
        raise ValueError(f'labels={labels!r} names no field of the samples. Use "auto" or None')
    if fields.doubt and labels == "auto" and not _others_are_indices(pool, fields):
        warn(f"In these samples {fields.doubt}. Pass labels= with its name or position, or None")
    return fields.for_callable(first) if callable(features) else fields


def _others_are_indices(pool: Pool, fields: Fields) -> bool:
    """Say whether a tuple's other scalar fields are no floats and never repeat, as labels would."""
    if not isinstance(first := pool.samples([0])[0], tuple | list):
        return False
    others = [k for k in range(len(first)) if k not in (*fields.inputs, fields.label)]
    columns = [to_host(pool.labels(Fields(label=k))) for k in others if np.ndim(first[k]) == 0]
    unique = (each.dtype.kind != "f" and len(np.unique(each)) == len(each) for each in columns)
    return bool(columns) and all(unique)


class FeatureReader:
    """Owns one pool's features so far. Its first samples decide how each field is read."""

    def __init__(self, features: Any) -> None:
        self._features = "named" if named_fields(features) else features
        self._chosen: dict[int, Chosen] = {}
        self._chunks: list[list[Tensor]] = []  # each has a matrix for each field
        self.done, self.device, self._weigh_alike = 0, CPU, False

    def catch_up(self, pool: Pool, fields: Fields, step: int) -> None:
        """Read the samples that have come since the last call, `step` at a time."""
        while self._features is not None and self.done < len(pool):
            span = slice(self.done, min(self.done + step, len(pool)))
            try:
                self._chunks.append(self._read(pool, fields, span))
            except NotNumeric as error:
                raise ValueError(
                    f"The samples hold {error.found}, which cannot be compared as they are. Pass "
                    'features="tokens" to count token ids. Or pass the names of the fields to go '
                    "by, a callable that turns a batch into numbers, or None to balance the "
                    "classes alone"
                ) from None
            self.done = span.stop

    def _read(self, pool: Pool, fields: Fields, span: slice) -> list[Tensor]:
        inputs = pool.inputs(fields, span)
        if callable(self._features):
            self._chosen[0] = Chosen(callable_reader(self._features), "from the callable")
            if isinstance(inputs, Mapping | Parts):
                inputs = list(map(fields.input_of, pool.samples(range(span.start, span.stop))))
            chunks = spans(span.stop - span.start, _CALLABLE_ROWS)
            found = torch.cat([self._chosen[0].read(inputs[each]) for each in chunks])
            self.device = found.device
            return [found.cpu()]
        self._weigh_alike, columns = isinstance(inputs, Parts), _columns_in(inputs)
        if isinstance(inputs, Mapping) and "input_ids" in inputs:
            if self._features != "tokens" and "attention_mask" not in inputs:
                raise NotNumeric("token ids (text)")
            columns, counted = [inputs["input_ids"]], True
        else:
            masks = (is_mask_of(each[:8], columns[0][:8]) for each in columns[1:])
            counted = self._features == "tokens" or (self._weigh_alike and any(masks))
        if counted:
            self._chosen[0] = Chosen(count_tokens, "token counts")
            return [
                count_tokens(columns[0].cpu() if isinstance(columns[0], Tensor) else columns[0])
            ]
        if not self._chosen:
            ids = are_ids([each[0] for each in columns], self._features)
            for place in (place for place, is_id in enumerate(ids) if not is_id):
                probe = [
                    as_tensor(columns[place][k]).cpu()
                    for k in spread_over(range(len(columns[place])))
                ]
                self._chosen[place] = choose_reader(self._features, probe, 0)
        return [self._of_field(chosen, columns[place]) for place, chosen in self._chosen.items()]

    def _of_field(self, chosen: Chosen, values: Any) -> Tensor:
        if isinstance(values, Tensor):
            self.device, values = values.device, values.to(solving_device(values.device))
        rows = max(1, _CHUNK_VALUES // max(as_tensor(values[0]).numel(), 1))
        return torch.cat([chosen.read(values[span]).cpu() for span in spans(len(values), rows)])

    def matrix(self) -> Tensor | None:
        """Return the features, side by side. Several fields of a tuple weigh alike."""
        if not self._chunks:
            return None
        try:
            parts = [torch.cat(each) for each in zip(*self._chunks, strict=True)]
        except RuntimeError as error:
            raise ValueError(
                "The samples give features of several widths. Pass features= that give all one "
                "width"
            ) from error
        wide = any(each.element_size() == 8 for each in parts)
        parts = [each.to(torch.float64 if wide else torch.float32) for each in parts]
        if self._weigh_alike and len(parts) > 1:
            spreads = (
                each.nan_to_num(0, 0, 0).double().std(0, correction=0).norm() for each in parts
            )
            parts = [
                each / (float(spread) or 1) for each, spread in zip(parts, spreads, strict=True)
            ]
        return parts[0] if len(parts) == 1 else torch.hstack(parts)

    def features(self, matrix: Tensor) -> Features:
        """Centre and scale some rows of `matrix`. A missing value counts as a usual one."""
        few = matrix[:: 1 + len(matrix) // 256].nan_to_num(torch.nan, torch.nan, torch.nan)
        centre = few.nanmedian(0).values.nan_to_num(0)
        spreads = (few - centre).nan_to_num(0).abs().amax(1)
        unit = float(spreads[spreads > 0].median()) if spreads.any() else 1.0
        points = ((matrix - centre) / unit).nan_to_num_(0, 0, 0).clamp_(-1e12, 1e12).float()
        if self._features == "standardized":
            points, unit = points / points.std(0, correction=0).clamp_min(1e-30), 1.0
        signals = any(each.signals for each in self._chosen.values())
        words = " and ".join(dict.fromkeys(each.words for each in self._chosen.values()))
        return Features(points, unit, "", device=self.device, words=words, signals=signals)


def _columns_in(inputs: Any) -> list[Any]:
    if not isinstance(inputs, Mapping | Parts):
        return [] if inputs is None else [inputs]
    return [column for each in parts_of(inputs).values() for column in _columns_in(each)]


def labels_of(pool: Pool, fields: Fields, labels: Any) -> Floats | None:
    """Return a row for each sample, with NaN for a missing label, or None if they guide nothing."""
    found: Any = None if labels is None or fields.label is None else pool.labels(fields)
    if callable(labels):
        found = list(map(labels, pool.samples(range(len(pool)))))
    if found is None:
        return None
    if not (found[0] is None or is_label(one_row(found[0]))) or are_tokens(found[:64]):
        return None
    try:
        if isinstance(found[0], Tensor):
            found = stack(found).cpu()
            found = found.float() if found.dtype == torch.bfloat16 else found
        array = np.asarray(found).reshape(len(pool), -1)
    except ValueError:  # sequences of varying length are not labels
        return None
    if array.dtype == object:
        return array.astype(str if any(isinstance(each, str) for each in array.flat) else float)
    return array


def as_targets(labels: Floats | None) -> Targets:
    """Make classes or values of the labels. Missing ones are a class, or have the mean value."""
    if labels is None:
        return Targets()
    present = np.isfinite(labels) if labels.dtype.kind == "f" else np.ones(labels.shape, bool)
    if not (whole := present.all(1)).any():
        return Targets()
    known = given_targets(labels[whole], int(whole.sum()))
    if known.classes is None:  # each target counts alike, whatever its unit
        values = np.ma.masked_invalid(labels.astype(float))
        return Targets(values=np.asarray(((values - values.mean(0)) / values.std(0)).filled(0)))
    classes = np.full(len(labels), known.n_classes)
    classes[whole] = known.classes
    return Targets(classes)


def fingerprint_of(pool: Pool, labels: Floats | None, matrix: Tensor | None) -> str:
    """Hash what tells the pool's samples from others. Augmentation should not change that.

    So it takes the labels and any ids, and the other values only if those tell nothing.
    """
    samples = pool.samples(spread_over(range(len(pool)))[::4])
    if labels is not None and (labels != labels[0]).any():
        return Digest(labels, list(map(_ids_in, samples))).hex()
    if any(ids := list(map(_ids_in, samples))) and ids[1:] != ids[:-1]:
        return Digest(len(pool), ids).hex()
    digest = Digest(len(pool), samples)
    return (digest if digest.complete else Digest(len(pool), matrix)).hex()


def _ids_in(sample: Any) -> list[Any]:
    """Return the sample's fields that are one whole number or one string."""
    values = (plain(v) for v in parts_of(sample).values() if not is_array(v) or not v.ndim)
    return [value for value in values if isinstance(value, int | str)]
