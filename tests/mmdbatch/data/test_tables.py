"""Tables work as they come."""

import datetime

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ratio
from shapes import N, Y, Z, balanced, make, stratified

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
