"""Tables work as they come."""

import datetime
import tracemalloc
from decimal import Decimal

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers.batches import ratio, seeded_sampler
from helpers.sample_shapes import N, Y, Z, balanced, make, stratified

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LIBRARIES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "hugging face": datasets.Dataset.from_dict,
}
REGION, DAYS, MISSING = np.arange(N) * 7 % 11 % 3, np.arange(N) * 37 % 365, np.arange(N) % 10 == 3
COLUMNS = {
    "income": [None if gone else 1e5 * float(z) for z, gone in zip(Z[:, 0], MISSING, strict=True)],
    "region": ["nes"[k] for k in REGION],
    "member": (Z[:, 1] > 0).tolist(),
    "joined": [datetime.date(2020, 1, 1) + datetime.timedelta(int(day)) for day in DAYS],
    "kind": ["abcd"[y] for y in Y],
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_every_kind_of_column_counts(library):
    batches = list(make(LIBRARIES[library](COLUMNS), labels="kind"))
    assert stratified(Y, batches)
    for column in (Z[:, 0] * ~MISSING, np.eye(3)[REGION], Z[:, 1] > 0, DAYS, MISSING):
        assert ratio(column, batches) < 0.5  # a column that is left out scores 1


@pytest.mark.parametrize("library", LIBRARIES)
def test_plain_numbers_are_used_as_they_are(library):
    table = LIBRARIES[library]({**dict(zip("abcd", Z.T.tolist(), strict=True)), "kind": Y.tolist()})
    for labels in ("kind", 4):
        assert list(make(table, labels=labels)) == list(make(Z.astype(float), labels=Y))
    assert stratified(Y, make(table, labels=lambda row: row["kind"]))


@pytest.mark.parametrize("library", LIBRARIES)
def test_an_error_names_the_column(library):
    with pytest.raises(ValueError, match=r"'note'.*features="):
        make(LIBRARIES[library](COLUMNS | {"note": [f"text {i}" for i in range(N)]}), labels="kind")
    with pytest.raises(ValueError, match="'debt' holds infinity"):
        make(LIBRARIES[library](COLUMNS | {"debt": [np.inf] * N}), labels="kind")
    with pytest.raises(ValueError, match=r"'income'.*row 3"):
        make(LIBRARIES[library](COLUMNS), labels="income")


def test_the_dtypes_of_pandas():
    frame = pd.DataFrame(Z[:, :2]).assign(
        code=pd.Categorical(np.array([1, 2, 10**6])[REGION]),
        when=pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(DAYS, "D"),
        wait=pd.to_timedelta(DAYS, "s"),
        count=pd.array(np.where(MISSING, None, Y), "Int64"),
        empty=np.nan,
    )
    before = frame.copy()
    batches = list(make(frame))
    assert all(balanced(column, batches) for column in (Z[:, :2], np.eye(3)[REGION], DAYS))
    assert frame.equals(before)
    assert list(make(pd.DataFrame(Z, columns=list("aabb")))) == list(make(Z))


def test_a_column_that_looks_like_the_label_warns():
    with pytest.warns(UserWarning, match="'target' is taken for an input.*labels="):
        make(pd.DataFrame(Z).assign(target=Y))


def test_a_number_names_its_column_before_it_counts_them():
    frame = pd.DataFrame({1: np.random.rand(60), 2: np.arange(60) % 3, 3: np.random.rand(60)})
    assert "field 2 → 3 classes" in repr(seeded_sampler(frame, 6, labels=2))
    assert "field 3 → continuous" in repr(seeded_sampler(frame, 6, labels=-1))


@pytest.mark.parametrize("kind", ["decimal", "arrow decimal", "sparse", "sparse with gaps"])
@pytest.mark.parametrize("beside", [{}, {"colour": ["red", "blue"] * 30}], ids=["alone", "encoded"])
def test_decimal_and_sparse_columns_are_their_numbers(kind, beside):
    values = (np.random.randint(40, size=(2, 60)) * (np.random.rand(60) < 0.5)) / 4
    if kind == "sparse with gaps":
        values[0, ::5] = np.nan
    plain = pd.DataFrame({"a": values[0], "b": 9 * np.random.rand(60), "y": values[1], **beside})
    frame = plain.copy()
    for name in "ay":
        if kind.startswith("sparse"):
            frame[name] = pd.arrays.SparseArray(plain[name], fill_value=0.0)
        else:
            dtype = object if kind == "decimal" else pd.ArrowDtype(pa.decimal128(6, 2))
            frame[name] = pd.Series(map(Decimal, plain[name]), dtype=dtype)
    found, expected = (seeded_sampler(each, 6, labels="y") for each in (frame, plain))
    assert list(found) == list(expected) and repr(found) == repr(expected)


@pytest.mark.parametrize("form", ["hugging face", "list", "ragged"])
def test_token_labels_are_ignored_and_cost_no_memory(form):
    ids = np.random.randint(1000, 150_000, size=(2500, 1024))
    rows = [
        {"x": [row[0] / 2], "labels": row[: 1024 - (form == "ragged") * (row[0] % 9)]}
        for row in ids
    ]
    data = datasets.Dataset.from_list(rows) if form == "hugging face" else rows
    seeded_sampler([{"x": 1.0}] * 2, 1)  # so that imports are not counted
    tracemalloc.start()
    sampler = seeded_sampler(data, 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "labels:     none" in repr(sampler) and peak < 16 * ids.size  # a Python int takes 40
