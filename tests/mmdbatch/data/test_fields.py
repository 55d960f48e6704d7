"""The right field is the label, and the right fields the input."""

from collections import namedtuple
from types import SimpleNamespace

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from helpers.sample_shapes import TY, TZ, N, Rows, Y, Z, balanced, make, stratified
from torch.nn.functional import cross_entropy
from torch.utils.data import ConcatDataset, Subset, TensorDataset

from mmdbatch import gradient_variance

pytestmark = pytest.mark.filterwarnings("error")
Named = namedtuple("Named", "x weight label")
FORMS = {
    "sample rate": lambda i: (TZ[i][None], [16000, 44100][i % 2], int(Y[i])),
    "index first": lambda i: (i, TZ[i], TY[i]),
    "index last": lambda i: (TZ[i], Y[i], i),
    "running id": lambda i: (7 + 3 * i, Z[i], int(Y[i])),
    "path": lambda i: (Z[i], f"{i}.png", int(Y[i])),
    "two views": lambda i: (TZ[i, :2], TZ[i, 2:], TY[i]),
    "two modalities": lambda i: (1000 * TZ[i, :2].expand(3, 2), Z[i, 2:], int(Y[i])),
    "named tuple": lambda i: Named(Z[i], i % 7 / 7, Y[i]),
    "row of a frame": lambda i: (pd.Series(Z[i], list("wxyz")), Y[i]),
    "object": lambda i: SimpleNamespace(x=TZ[i], y=TY[i : i + 1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_balanced_on_its_inputs_and_classes(form):
    batches = list(make(Rows(lambda _, i: FORMS[form](i))))
    assert balanced(Z, batches) and stratified(Y, batches)


def test_an_index_is_no_label():
    for data in (TensorDataset(TZ, torch.arange(N)), TensorDataset(torch.arange(N), TZ)):
        assert list(make(data)) == list(make(TZ))


def test_token_ids_are_counted_and_not_compared_as_magnitudes():
    vocabulary, topic = np.random.permutation(30000)[:60].reshape(3, 20), np.arange(N) % 3
    mask = torch.arange(16) < torch.randint(8, 17, (N, 1))
    ids = torch.tensor(vocabulary[topic[:, None], np.random.randint(20, size=(N, 16))]) * mask
    data = TensorDataset(ids, mask.long(), TY)
    assert stratified(Y, make(data)) and balanced(np.eye(3)[topic], make(data))
    ragged = [row[row > 0].tolist() for row in ids]
    assert balanced(np.eye(3)[topic], make(ragged, features="tokens"))
    as_dicts = [{"input_ids": a, "attention_mask": b} for a, b in zip(ids, mask, strict=True)]
    assert balanced(np.eye(3)[topic], make(as_dicts))
    assert list(make(TensorDataset(TZ, ids))) == list(make(TZ))


def test_two_possible_labels_warn_and_can_be_told_apart():
    groups = torch.arange(N) % 5
    for data in (TensorDataset(TZ, groups, TY), list(zip(Z, groups.tolist(), Y, strict=True))):
        with pytest.warns(UserWarning, match="field 1 is taken .* field 2 could .* labels="):
            assert stratified(groups, make(data))
        for labels in (2, -1, lambda sample: sample[2]):
            assert stratified(Y, make(data, labels=labels))
        with pytest.raises(ValueError, match="labels=3"):
            make(data, labels=3)
    assert list(make(np.column_stack([Y, Z]), labels=0)) == list(make(Z.astype(float), labels=Y))
    rare = np.where(np.arange(N) == 1, 0, 1)  # the few samples that are looked at all have class 1
    with pytest.warns(UserWarning, match="field 1 is taken"):
        assert "2 classes" in repr(make(list(zip(Z, rare, Z[:, 0], strict=True))))
    with pytest.warns(UserWarning, match="'species' could be one"):
        make([{"features": z, "species": int(y)} for z, y in zip(Z, Y, strict=True)])


def test_columns_named_x_and_y_are_coordinates():
    table = datasets.Dataset.from_dict(dict(zip(["weight", "x", "y", "z"], Z.T, strict=True)))
    with pytest.warns(UserWarning, match="coordinate"):
        assert balanced(Z, make(table))
    batches = list(make(table.add_column("label", Y)))
    assert balanced(Z, batches) and stratified(Y, batches)


def test_integer_prices_are_the_same_as_float_prices():
    prices = np.random.lognormal(12, 1, N).astype(int)
    assert list(make(Z, labels=prices)) == list(make(Z, labels=prices.astype(float)))
    assert "200 classes" in repr(make(Z, labels=np.arange(N) % 200))


def test_a_stale_list_of_targets_is_not_believed(tmp_path):
    current = Y.copy()
    current[1:4] = 9
    data = Rows(lambda _, i: (Z[i].reshape(2, 2), int(current[i])), targets=Y.tolist())
    assert list(make(data, features=Z)) == list(make(Z, labels=current))
    assert (
        list(make(data, cache_dir=tmp_path))
        == list(make(data, cache_dir=tmp_path))
        == list(make(data))
    )


def test_a_part_without_labels_does_not_cost_the_others_theirs():
    data = ConcatDataset([TensorDataset(TZ[:210], TY[:210]), TensorDataset(TZ[210:])])
    with pytest.warns(UserWarning, match="90 samples .* no labels"):
        assert stratified(np.where(np.arange(N) < 210, Y, 9), make(data))


def test_samples_outside_a_subset_are_never_read():
    data = Rows(lambda _, i: (Z[i], Y[i]) if i % 2 else pytest.fail("a broken sample was read"))
    assert list(make(Subset(data, range(1, N, 2)))) == list(make(Z[1::2], labels=Y[1::2]))


@pytest.mark.parametrize("layout", ["time first", "channels first", "with a unit axis"])
def test_windows_keep_their_channels(layout):
    levels = np.random.randn(N, 1, 16) * np.r_[[1] * 4, [0.05] * 12]
    windows = levels + 0.1 * np.random.randn(N, 96, 16)
    given = {
        "time first": windows,
        "channels first": windows.swapaxes(1, 2),
        "with a unit axis": windows[:, None],
    }
    assert balanced(windows.mean(1), make(given[layout]))


def test_gradient_variance_feeds_every_input_field():
    class TwoViews(torch.nn.Bilinear):
        def forward(self, left, right):
            return super().forward(left, right)

    data = TensorDataset(TZ[:, :2], TZ[:, 2:], TY)
    assert gradient_variance(TwoViews(2, 2, 4), cross_entropy, data, make(data)).ratio < 0.7


def test_repr_says_what_was_understood():
    assert repr(make(Rows(lambda _, i: FORMS["index first"](i)), keep=0.5)).splitlines()[1:5] == [
        "  input:      field 1 → 4 features (as given)",
        "  transforms: none skipped",
        "  labels:     field 2 → 4 classes",
        "  each epoch: 5 batches of 30, with 150 of 300 samples",
    ]


def test_a_tokenizers_output_without_a_label_is_read():
    from transformers import BatchEncoding

    rows = [
        BatchEncoding({"input_ids": [1 + k % 7] * 3, "attention_mask": [1] * 3}) for k in range(N)
    ]
    assert "labels:     none" in repr(make(rows))
