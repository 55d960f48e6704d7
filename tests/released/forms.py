"""Data that 85e2deb read correctly. A state loads only if the fingerprint is the same."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse
import torch
from helpers.sample_data import write_mnist
from PIL import Image
from torch.utils.data import ConcatDataset, Subset, TensorDataset
from torchvision import transforms
from torchvision.datasets import MNIST, ImageFolder

PIXELS, Y = (np.arange(48 * 36).reshape(48, 6, 6) * 37 % 251).astype(np.uint8), np.arange(48) % 3
X = PIXELS[:, 0] / 4
TX, TY = torch.tensor(X), torch.tensor(Y)
COLUMNS = {"a": X[:, 0], "b": PIXELS[:, 1, 1].astype(int), "c": Y > 0}
AUGMENT = transforms.Compose([transforms.RandomHorizontalFlip(), transforms.ToTensor()])


def mnist(root):
    write_mnist(root, PIXELS, Y)
    return MNIST(root, transform=AUGMENT)


def folder(root):
    for i, pixels in enumerate(PIXELS):
        (root / str(Y[i])).mkdir(exist_ok=True)
        Image.fromarray(pixels).save(root / f"{Y[i]}/{i:02}.png")
    return ImageFolder(root, AUGMENT)


def pictures():
    return datasets.Dataset.from_dict({"image": list(map(Image.fromarray, PIXELS)), "label": Y})


class Scaled:
    def __init__(self, rows, transform):
        self.rows, self.transform = rows, transform

    def __len__(self):
        return 48

    def __getitem__(self, i):
        return self.transform(self.rows[i]), int(Y[i])


class Wrapped(Subset):
    def __getitem__(self, i):
        return *self.dataset[i], i

    __getitems__ = None


FORMS = {
    "sparse": lambda _: {"data": scipy.sparse.csr_matrix(X)},
    "lists": lambda _: {"data": X.tolist()},
    "tensors with an index": lambda _: {"data": TensorDataset(TX, TY, torch.arange(48))},
    "regression": lambda _: {"data": TensorDataset(TX, TX[:, :2] / 2)},
    "token labels": lambda _: {"data": TensorDataset(TX, torch.tensor(PIXELS).flatten(1).long())},
    "tuples": lambda _: {"data": [(x, f"class {y}", "extra") for x, y in zip(X, Y, strict=True)]},
    "dicts": lambda _: {"data": [{"id": i, "x": TX[i], "y": TY[i]} for i in range(48)]},
    "nested": lambda _: {"data": Subset(ConcatDataset([TensorDataset(TX, TY)] * 2), range(30, 78))},
    "pandas": lambda _: {"data": pd.DataFrame(COLUMNS)},
    "pandas, labelled": lambda _: {"data": pd.DataFrame(X).assign(kind=Y), "labels": "kind"},
    "pandas, nullable": lambda _: {"data": pd.DataFrame(X).convert_dtypes()},
    "pandas as features": lambda _: {"data": TensorDataset(TX, TY), "features": pd.DataFrame(X)},
    "polars": lambda _: {"data": pl.DataFrame(COLUMNS)},
    "hugging face table": lambda _: {"data": datasets.Dataset.from_dict(COLUMNS | {"label": Y})},
    "hugging face images": lambda _: {"data": pictures()},
    "hugging face, augmented": lambda _: {
        "data": pictures().with_transform(
            lambda rows: rows | {"image": list(map(AUGMENT, rows["image"]))}
        )
    },
    "mnist": lambda root: {"data": mnist(root)},
    "folder": lambda root: {"data": folder(root)},
    "callable": lambda root: {"data": mnist(root), "features": torch.nn.Flatten()},
    "floats under a transform": lambda _: {"data": Scaled(X, np.negative)},
    "images under a transform": lambda _: {"data": Scaled(PIXELS, np.flipud)},
    "wrapper": lambda _: {"data": Wrapped(Scaled(PIXELS, np.flipud), range(48))},
}
