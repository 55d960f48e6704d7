"""Any dataset with `__getitem__`: inputs from under its augmentation, labels from above it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from PIL.Image import Image
from torch import Tensor

from ..support.arrays import Ints, spans
from ..support.messages import progress
from ..support.randomness import fixed_randomness
from ..support.storage import Digest
from .copies import Copy, Skipped, size_of
from .fields import Fields, are_tokens, find_fields, is_label, name_of, one_row, plain
from .frames import cells_of, column_names, is_hugging_face, reader_of
from .source import Notes, Request, Source, sample_at, select, spread_over
from .tensors import Parts, as_tensor

_AT_ONCE = 128
_IN_MEMORY = ("torchvision.datasets.mnist.MNIST", "torchvision.datasets.cifar.CIFAR10")
_FOLDER = "torchvision.datasets.folder.DatasetFolder"


class _View:
    """The dataset with some of its transforms skipped, and what a few of its samples show."""

    def __init__(self, data: Any, skip: str, request: Request, probe: Ints) -> None:
        self.skips, self._probe = skip != "none", probe
        self._copy = Copy(data, skip)
        self.data = (
            data.with_format(None) if self.skips and is_hugging_face(data) else self._copy.data
        )
        self.samples = self.read(probe)
        self.skips &= is_hugging_face(data) or self._copy.skipped.called
        # A label that the transform makes is not among the columns under it.
        made_later = (
            self.skips
            and isinstance(self.samples[0], Mapping)
            and request.key not in self.samples[0]
        )
        fields = find_fields(
            self.samples, probe.tolist(), None if made_later else request.key, request.inputs
        )
        self.fields: Fields = fields if request.raw else fields.for_callable(self.samples[0])
        self.label_of = request.label if callable(request.label) else fields.label_of
        self._by_function = callable(request.label)

    def read(self, indices: Ints, seed: int = 0) -> list[Any]:
        return list(self.stream(indices, seed))

    def stream(self, indices: Ints, seed: int = 0) -> Iterator[Any]:
        """A few samples at a time, so that the fields which are not wanted never pile up."""
        with fixed_randomness(int(indices[0]) + seed):
            for rows in (indices[span].tolist() for span in spans(len(indices), _AT_ONCE)):
                if is_hugging_face(self.data):  # it reads rows far faster in bulk
                    yield from self.data.__getitems__(rows)
                else:
                    yield from (sample_at(self.data, index) for index in rows)

    def labels(self, samples: list[Any]) -> list[Any]:
        return [
            plain(label) if is_label(one_row(label)) else None
            for label in map(self.label_of, samples)
        ]

    @cached_property
    def again(self) -> list[Any]:
        return self.read(self._probe, seed=1)

    @cached_property
    def random(self) -> bool:
        first, second = (
            Digest([*map(self.fields.input_of, s)]) for s in (self.samples, self.again)
        )
        return first.hex() != second.hex()

    @property
    def example(self) -> Any:
        found = self.fields.input_of(self.samples[0])
        return found[0] if isinstance(found, Parts) else found

    @property
    def may_miss_labels(self) -> bool:
        """Whether a skipped transform could have changed what counts as the label."""
        saw_them = is_hugging_face(self.data) or self._copy.skipped.saw_labels
        return self.skips and (saw_them or self._by_function)


class ItemsSource(Source):
    def __init__(self, data: Any, request: Request, rows: Ints | range) -> None:
        self._data, self._request, self._probe = data, request, spread_over(rows)
        self.size = size_of(data)
        self._seen: dict[int, Any] = {}  # labels are kept as inputs pass, so nothing is read twice

    def _view(self, skip: str) -> _View:
        return _View(self._data, skip, self._request, self._probe)

    @cached_property
    def _whole(self) -> _View:
        return self._view("none")

    @cached_property
    def _bare(self) -> _View:
        """Images are read from under the transform. Other inputs only if it is random."""
        data, view = self._data, self._whole
        if not self._request.raw:
            return view
        has_transform = (
            data.format["type"] == "custom" if is_hugging_face(data) else hasattr(data, "transform")
        )
        with suppress(Exception):  # the dataset may depend on its transform
            if has_transform and _is_image((outer := self._view("outer")).example):
                view = outer
        with suppress(Exception):
            if view.random and not (inner := self._view("all")).random:
                view = (
                    inner
                    if _is_image(inner.example) or as_tensor(inner.example).numel() > 1
                    else view
                )
        return view

    @cached_property
    def _labelled(self) -> _View:
        bare, whole = self._bare, self._whole
        alike = not bare.may_miss_labels and bare.labels(bare.samples) == whole.labels(
            whole.samples
        )
        return bare if alike else whole

    @cached_property
    def _random_labels(self) -> bool:
        whole = self._whole
        return Digest(whole.labels(whole.samples)).hex() != Digest(whole.labels(whole.again)).hex()

    @cached_property
    def _long_labels(self) -> bool:
        """Rows of tokens would fill the memory if they were kept."""
        return are_tokens(self._probed)

    @cached_property
    def _probed(self) -> list[Any]:
        return self._whole.labels(self._whole.samples)

    @cached_property
    def _listed(self) -> Callable[[Ints], Any] | None:
        """The dataset's own list of labels, if it has one that agrees with its samples."""
        if callable(self._request.label):
            return None
        listed = partial(listed_labels, self._whole.data, self._labelled.fields.label)
        with fixed_randomness():
            found = listed(self._probe)
        return listed if found is not None and list(map(plain, found)) == self._probed else None

    def inputs(self, indices: Ints) -> Any:
        if self._request.raw and (images := images_in_memory(self._data)) is not None:
            return select(images, indices)
        view = self._bare
        keeps_labels = view is self._labelled and not self._long_labels
        samples = view.read(indices) if keeps_labels else view.stream(indices)
        if isinstance(samples, list):
            self._seen.update(zip(indices.tolist(), view.labels(samples), strict=True))
        return [view.fields.input_of(sample) for sample in samples]

    def targets(self, indices: Ints) -> Any:
        view = self._labelled
        if all(label is None for label in self._probed) or self._random_labels:
            return None
        unseen = np.array([index for index in indices.tolist() if index not in self._seen])
        if len(unseen) and self._listed is not None:
            with fixed_randomness():
                return self._listed(indices)
        known = {} if self._long_labels else self._seen
        for span in progress(spans(len(unseen), 256), "labels"):
            labels = view.labels(view.read(unseen[span]))
            known.update(zip(unseen[span].tolist(), labels, strict=True))
        return [known[index] for index in indices.tolist()]

    def notes(self) -> list[Notes]:
        bare, fields = self._bare, self._whole.fields
        transforms = "skipped" if bare.skips else "none skipped"
        label_doubt = (
            "the labels change from one reading to the next, so none are used"
            if self._random_labels
            else fields.doubt
        )
        input_doubt = None
        if bare.random:
            transforms = "random, and not skipped"
            input_doubt = "Random augmentation reaches the features"
            if Digest(bare.samples).hex() != Digest(bare.read(self._probe)).hex():
                input_doubt = (
                    "The dataset draws from a random generator of its own, so features will "
                    "differ between runs"
                )
        return [
            Notes(
                name_of(bare.fields.inputs),
                name_of([fields.label]),
                transforms,
                input_doubt,
                label_doubt,
            )
        ]

    def files(self, indices: Ints) -> list[str] | None:
        return image_files(self._bare.data, indices)


def _is_image(value: Any) -> bool:
    return isinstance(value, Image) or (
        getattr(value, "ndim", 0) >= 2 and "uint8" in str(value.dtype)
    )


def images_in_memory(data: Any) -> Any:
    return data.data if reader_of(data) in _IN_MEMORY else None


def image_files(data: Any, indices: Ints) -> list[str] | None:
    bare = reader_of(data) == _FOLDER and isinstance(data.transform, Skipped)
    if bare and getattr(data.loader, "__module__", "").startswith("torchvision"):
        return [str(data.samples[index][0]) for index in indices]
    return None


def listed_labels(data: Any, key: Any, indices: Ints) -> Any:
    """From the list that `__getitem__` reads its labels from. Other datasets' may be stale."""
    reader = reader_of(data)
    if is_hugging_face(data):
        stored = data.format["type"] != "custom" and key in column_names(data)
        return list(cells_of(data, key, indices)) if stored else None
    if not reader.startswith("torchvision.datasets.") or "wrapper" in reader:
        return None
    names = ("targets", "labels", "_labels")
    found = next((vars(data)[name] for name in names if name in vars(data)), None)
    if reader == _FOLDER:
        found = [label for _, label in data.samples]
    if not isinstance(found, list | Tensor | np.ndarray) or len(found) != len(data):
        return None
    listed = select(found if isinstance(found, list) else found.tolist(), indices)
    change = getattr(data, "target_transform", None)
    return listed if change is None else list(map(change, listed))
