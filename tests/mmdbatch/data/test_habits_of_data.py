"""Data as people really hold it is read rightly, or refused with the way out."""

import gc
import warnings
from types import SimpleNamespace

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import Dataset, Subset

from mmdbatch import MMDBatchSampler, Partition, partition
from mmdbatch.data.per_sample import read_lengths
from mmdbatch.solvers import ADMM, PaperADMM, Vector

pytestmark = pytest.mark.filterwarnings("error")
X = torch.randn(120, 4, generator=torch.Generator().manual_seed(0))
Y, LENGTHS = X[:, :3].argmax(1), 2 + np.arange(120) % 31
UNREAD = {"features": None, "labels": None}


@pytest.mark.parametrize("shape", [("n",), (1, "n"), (8, "n"), ("n", 8), (1, 3, "n")])
@pytest.mark.parametrize("kind", ["tensors", "lists", "hugging face", "frame"])
def test_a_length_is_that_of_the_axis_which_varies(shape, kind):
    values = [torch.ones([n if size == "n" else size for size in shape]) for n in LENGTHS]
    rows = [{"ids": each if kind == "tensors" else each.tolist()} for each in values]
    make = {"hugging face": datasets.Dataset.from_list, "frame": pd.DataFrame}.get(kind, list)
    assert read_lengths(make(rows), "ids").tolist() == LENGTHS.tolist()


def test_len_of_a_whole_sample_gets_a_warning():
    with pytest.warns(UserWarning, match="lengths all come out equal, at 2"):
        MMDBatchSampler([([1] * n, 0) for n in LENGTHS], 8, lengths=len, **UNREAD)
    MMDBatchSampler([([1] * 9, 0)] * 120, 8, lengths=lambda sample: len(sample[0]), **UNREAD)


def test_features_that_cannot_be_had_name_features_none(monkeypatch):
    speech = [{"input_values": torch.randn(5 * n), "label": n % 3} for n in LENGTHS]
    with pytest.raises(ValueError, match=r"ragged.*features=None"):
        MMDBatchSampler(speech, 8, lengths="input_values")
    assert len(list(MMDBatchSampler(speech, 8, lengths="input_values", features=None))) == 15
    monkeypatch.setattr("mmdbatch.support.memory._total_bytes", lambda _: 1000)
    with pytest.raises(MemoryError, match="features=None"):
        MMDBatchSampler(X, 8)


@pytest.mark.parametrize("row", [0, 37])
@pytest.mark.parametrize("options", [{}, {"features": None, "lengths": lambda s: len(s[0])}])
def test_a_sample_that_is_none_is_named(row, options):
    samples = [None if k == row else (X[k], int(Y[k])) for k in range(120)]
    with pytest.raises(ValueError, match=f"None for its sample {row}\\. .*Subset"):
        MMDBatchSampler(samples, 8, **options)
    assert len(MMDBatchSampler(Subset(samples, np.delete(range(120), row)), 10, **options)) == 12


@pytest.mark.parametrize("pair", [(X, Y), [X.numpy(), Y.numpy()], (X, Y[:, None])])
@pytest.mark.parametrize("features", ["auto", None])
def test_a_pair_of_inputs_and_labels_is_no_dataset(pair, features):
    with pytest.raises(TypeError, match=r"120 rows.*labels="):
        MMDBatchSampler(pair, 8, features=features)


@pytest.mark.parametrize("slots", [{}, {"__slots__": ("closed",)}])
def test_a_dataset_with_a_finalizer_is_read_without_a_new_class_or_a_call_of_it(slots):
    closed = []

    def refuse(cls):
        raise KeyError("registered already")

    members = {"__len__": lambda _: 120, "__getitem__": lambda _, row: (X[row], int(Y[row]))}
    members |= {"__del__": lambda _: closed.append(True), "__init_subclass__": refuse}
    data = type("Stored", () if slots else (Dataset,), members | slots)()
    assert len(list(MMDBatchSampler(data, 12))) == 10
    gc.collect()
    assert not closed


def test_a_partition_loads_with_or_without_its_column_of_labels(tmp_path):
    frame = pd.DataFrame(X.numpy(), columns=[*"abcd"]).assign(kind=Y.numpy())
    (made := partition(frame, 12, labels="kind")).save(path := tmp_path / "p.npz")
    for given in (frame, frame.drop(columns="kind")):
        assert Partition.load(path, given) == made
    with pytest.raises(ValueError, match="different data"):
        Partition.load(path, frame[::-1])


@pytest.mark.parametrize(
    ("solver", "flag"),
    [(ADMM, "refine"), (ADMM, "history"), (PaperADMM, "history"), (Vector, "refine")],
)
def test_a_solvers_flag_must_be_one(solver, flag):
    with pytest.raises(ValueError, match=f"{flag} must be True or False"):
        solver(**{flag: "false"})


@pytest.mark.parametrize("kind", [pd.DataFrame, datasets.Dataset.from_dict])
def test_a_column_of_lengths_is_no_feature_but_stays_in_the_fingerprint(kind):
    columns = {"length": LENGTHS, "a": X[:, 0].numpy(), "b": X[:, 1].numpy(), "kind": Y.numpy()}
    options = {"labels": 3, "seed": 0}
    named = MMDBatchSampler(kind(columns), 8, lengths="length", **options)
    assert list(named) == list(MMDBatchSampler(X[:, :2], 8, lengths=LENGTHS, labels=Y, seed=0))
    with warnings.catch_warnings(action="ignore"):  # of the column's units
        as_feature = MMDBatchSampler(kind(columns), 8, lengths=LENGTHS, **options)
    assert named.state_dict()["identity"] == as_feature.state_dict()["identity"]


def test_the_advice_on_units_can_be_followed_in_partition():
    with pytest.warns(UserWarning, match="standardize the columns$"):
        partition(X * torch.tensor([1e4, 1, 1, 1]), 12)


def test_the_memory_guard_needs_no_sysconf(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=1000))
    monkeypatch.delattr("os.sysconf")  # as on Windows
    with pytest.raises(MemoryError, match="half the memory"):
        MMDBatchSampler(X, 8)


def test_graphs_get_no_advice_on_padding(caplog):
    graphs = [SimpleNamespace(x=torch.randn(n, 4)) for n in LENGTHS]
    assert len(list(MMDBatchSampler(graphs, 12, features=X, labels=None))) == 10 and not caplog.text
