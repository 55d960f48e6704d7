"""Texts, as rows of token ids."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import TensorDataset

from .files import read_text
from .splits import Data

_WORDS = 24  # of a request; few are longer
_WINDOW = 32  # characters


def load_text(name: str, directory: Path) -> Data:
    return _intents(directory) if name == "clinc150" else _characters(directory)


def _intents(directory: Path) -> Data:
    """Requests as word ids. 0 is padding, and stands for unknown words too."""
    train, test = (_requests(directory / f"clinc150-{split}.tsv") for split in ("train", "test"))
    known = sorted({word for _, words in train for word in words})
    number = {word: place for place, word in enumerate(known, 1)}

    def encoded(requests: list[tuple[int, list[str]]]) -> TensorDataset:
        ids = torch.zeros(len(requests), _WORDS, dtype=torch.long)
        for row, (_, words) in zip(ids, requests, strict=True):
            row[: len(words)] = torch.tensor([number.get(word, 0) for word in words])
        return TensorDataset(ids, torch.tensor([label for label, _ in requests]))

    n_classes = max(label for label, _ in train + test) + 1
    return Data(encoded(train), encoded(test), n_classes, vocabulary=len(known) + 1)


def _requests(path: Path) -> list[tuple[int, list[str]]]:
    words = re.compile(r"[\w']+").findall
    return [(label, words(text.lower())[:_WORDS]) for label, text in read_requests(path)]


def read_requests(path: Path) -> list[tuple[int, str]]:
    requests = []
    for place, line in enumerate(read_text(path).splitlines(), 1):
        label, _, text = line.partition("\t")
        if label.strip().isdecimal() and text:
            requests.append((int(label), text))
        elif line.strip():
            raise ValueError(f"Line {place} of {path} must be a class number, a tab and a text")
    return requests


def _characters(directory: Path) -> Data:
    """Windows of characters, each with the next ones as targets. The last tenth is the test."""
    alphabet, ids = np.unique(list(read_text(directory / "tinyshakespeare.txt")), False, True)
    windows = torch.from_numpy(ids).unfold(0, _WINDOW + 1, _WINDOW)
    parts = windows.tensor_split([9 * len(windows) // 10])
    train, test = (TensorDataset(part[:, :-1].clone(), part[:, 1:].clone()) for part in parts)
    return Data(train, test, len(alphabet), vocabulary=len(alphabet))
