"""The dataset is left as found, augmentation stays out, and labels are those that training sees."""

import pickle

import datasets
import h5py
import numpy as np
import pytest
import torch
from helpers.sample_shapes import PICTURES, N, Rows, Y, Z, balanced, make, stratified
from PIL import Image
from torch.utils.data import Dataset
from torchvision.datasets import ImageFolder, wrap_dataset_for_transforms_v2
from torchvision.transforms import v2

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TENSORS = torch.tensor(PICTURES)[:, None]
FLIPS = v2.Compose([v2.ToImage(), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])


def pictures(transform=FLIPS):
    return Rows(lambda self, i: (self.transform(TENSORS[i]), int(Y[i])), transform=transform)


class Wrapper(Dataset):
    def __init__(self, base):
        self.base = base

    def __len__(self):
        return len(self.base)

    def __getitem__(self, i):
        return *self.base[i], i


class Proxy(Wrapper):
    def __getattr__(self, name):
        return getattr(self.base, name)


class Forwarding(Wrapper):
    transform = property(
        lambda self: self.base.transform, lambda self, new: setattr(self.base, "transform", new)
    )


AUGMENTED = {
    "wrapper": lambda: Wrapper(pictures()),
    "__getattr__": lambda: Proxy(pictures()),
    "property": lambda: Forwarding(pictures()),
    "joint": lambda: Rows(lambda self, i: self.transforms(TENSORS[i], int(Y[i])), transforms=FLIPS),
    "keywords": lambda: Rows(
        lambda self, i: (self.aug(image=TENSORS[i])["image"], Y[i]),
        aug=lambda image: {"image": FLIPS(image)},
    ),
    "floats": lambda: Rows(
        lambda self, i: (self.transform(Z[i]), Y[i]), transform=lambda z: z + 9 * np.random.randn(4)
    ),
    "hugging face": lambda: datasets.Dataset.from_dict(
        {"image": list(map(Image.fromarray, PICTURES)), "species": Y}
    ).with_transform(
        lambda rows: {"pixel_values": list(map(FLIPS, rows["image"])), "labels": rows["species"]}
    ),
}


@pytest.mark.parametrize("form", AUGMENTED)
def test_augmentation_is_skipped_and_left_in_place(form):
    data = AUGMENTED[form]()
    sampler = make(data)
    batches = list(sampler)
    assert (
        balanced(Z, batches) and stratified(Y, batches) and "transforms: skipped" in repr(sampler)
    )
    assert len({str(data[0]) for _ in range(20)}) > 1


def test_torchvisions_v2_wrapper_and_its_quick_labels(tmp_path):
    for i, picture in enumerate(PICTURES):
        (tmp_path / str(Y[i])).mkdir(exist_ok=True)
        Image.fromarray(picture).save(tmp_path / f"{Y[i]}/{i:03}.png")
    folder = ImageFolder(tmp_path, FLIPS)
    assert list(make(wrap_dataset_for_transforms_v2(folder))) == list(make(ImageFolder(tmp_path)))
    reads, load = set(), folder.loader
    folder.loader = lambda path: reads.add(path) or load(path)
    folder.samples[1] = folder.samples[1][0], 3  # `targets` is now stale
    labels = [label for _, label in folder.samples]
    assert list(make(folder, features=Z)) == list(make(Z, labels=labels)) and len(reads) <= 64


def test_augmentation_that_cannot_be_skipped_warns():
    for data, options in [
        (Rows(lambda _, i: FLIPS(TENSORS[i])), {}),
        (pictures(), {"features": torch.clone}),
    ]:
        with pytest.warns(UserWarning, match="augmentation reaches.*features="):
            make(data, **options)


def test_a_transform_that_relabels_a_few_samples_counts():
    def relabel(image, label, i):
        return FLIPS(image), 9 if i in (1, 2) else label

    data = Rows(lambda self, i: self.transform(TENSORS[i], int(Y[i]), i)[:2], transform=relabel)
    assert "5 classes" in repr(make(data))


def test_labels_that_are_drawn_anew_are_not_used():
    with pytest.warns(UserWarning, match="labels change"):
        assert list(make(Rows(lambda _, i: (Z[i], np.random.randint(4))))) == list(make(Z))


class Reader:
    """A helper of the user's own, which opens the file."""


class Lazy(Dataset):
    def __init__(self, path):
        self.path, self.file, self.files, self.reader, self.read = (
            path,
            None,
            {},
            Reader(),
            self._read,
        )
        self.reader.path, self.rng = path, np.random.default_rng(0)

    def __len__(self):
        self._read(0)
        return N

    def _read(self, i):
        self.rng.random()
        self.file = self.reader.file = self.files[0] = self.file or h5py.File(self.reader.path)
        return self.file["x"][i], int(self.file["y"][i])

    def __getitem__(self, i):
        return self.read(i)


@pytest.mark.parametrize("features", ["auto", torch.clone, Z], ids=["auto", "callable", "array"])
def test_a_lazily_opened_file_is_not_left_open(features, tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file["x"], file["y"] = Z, Y
    data = Wrapper(Lazy(tmp_path / "rows.h5"))
    before = pickle.dumps(data)
    assert stratified(Y, make(data, features=features)) and pickle.dumps(data) == before
    h5py.File(tmp_path / "rows.h5", "w").close()  # refused while any reader has it open


def test_a_file_that_the_dataset_closes_when_deleted_stays_open(tmp_path):
    class Closing(Rows):
        def __del__(self):
            self.file.close()

    with open(tmp_path / "log", "w") as file:
        data = Closing(lambda _, i: Z[i], file=file)
        make(data)
        assert not file.closed
