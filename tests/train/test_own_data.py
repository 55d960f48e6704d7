"""A table is read as it was meant, however it was saved."""

import gzip

import numpy as np
import pandas as pd
import pytest
import torch

from experiments import __main__ as command
from experiments.studies.race import verdict
from train.config import Config
from train.data import load

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "Size": RNG.normal(2000, 900, 200).round(2),
        "rooms": RNG.integers(1, 6, 200).astype(float),
        "town": RNG.choice(["Köln", "Paris, TX", "None"], 200),
    }
)
FRAME["Sold"] = np.where(FRAME["Size"] > 2000, "yes", "no")
FRAME.loc[::9, "rooms"] = FRAME.loc[::11, "town"] = np.nan


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    values = {"dataset": "table", "table": str(path), "target": "sold", "model": "table-mlp"}
    data = load(Config(**values | options))
    return data, *(
        torch.cat(each) for each in zip(data.train.tensors, data.test.tensors, strict=True)
    )


def test_categories_and_missing_cells(tmp_path):
    data, inputs, targets = read(tmp_path / "t.csv", FRAME.to_csv(index=False))
    size, rooms, no_rooms, *towns = inputs[inputs[:, 0].argsort(stable=True)].T
    frame = FRAME.sort_values("Size", kind="stable")
    assert data.n_outputs == 2 and targets.sum() == (FRAME["Sold"] == "yes").sum()
    assert np.corrcoef(size, frame["Size"])[0, 1] > 0.99999
    assert (
        no_rooms.tolist() == frame["rooms"].isna().tolist()
        and rooms[no_rooms > 0].abs().max() < 1e-5
    )
    assert sorted(each.tolist() for each in towns) == sorted(
        pd.get_dummies(frame["town"]).T.values.tolist()
    )


SAVED = {
    "semicolons and commas": FRAME.to_csv(sep=";", decimal=",", index=False),
    "tabs in UTF-16": FRAME.to_csv(sep="\t", index=False).encode("utf-16"),
    "quoted commas": FRAME.to_csv(decimal=",", index=False),
    "a title": "Sold houses, 2024\n\n" + FRAME.to_csv(index=False) + ",,,\n\n",
    "an index and NA": FRAME.assign(rooms=FRAME["rooms"].astype(object).fillna("#N/A")).to_csv(),
    "thousands": FRAME.assign(Size=FRAME["Size"].map("{:,.2f}".format)).to_csv(index=False),
    "windows": FRAME.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "gzip": gzip.compress(FRAME.to_csv(index=False).encode()),
    "parquet": FRAME.astype({"town": "category", "rooms": "Int64"}).to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving_gives_the_same_table(name, tmp_path):
    expected = read(tmp_path / "plain", FRAME.to_csv(index=False))[1:]
    torch.testing.assert_close(read(tmp_path / "other", SAVED[name])[1:], expected)


def test_the_task_follows_the_target_unless_it_is_named(tmp_path):
    path = tmp_path / "t.csv"
    assert read(path, FRAME.to_csv(index=False), target="size")[0].regression
    with pytest.warns(UserWarning, match="23 rows.*left out.*row 2"):
        assert read(path, target="rooms")[0].n_outputs == 5
        assert read(path, target="rooms", task="regression")[0].regression
    with pytest.raises(ValueError, match="no class"):
        read(path, target="size", weights="balanced")


def test_ids_are_left_out(tmp_path):
    with pytest.warns(UserWarning, match="'id' is left out"):
        data = read(tmp_path / "t.csv", FRAME.assign(id=[f"A{k}" for k in range(200)]).to_csv())[0]
    assert data.shape == (6,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FRAME.drop(columns="Sold").to_csv(), "target="),
        (FRAME.to_csv(index=False) + "12 m2,1,Köln,no\n", "'12 m2' in row 202"),
        (FRAME.to_csv(index=False) + "12,1,Paris, TX,no\n", "line 202"),
        (FRAME.to_csv(index=False) + "1e99,1,Köln,no\n", "row 202"),
        ("a;sold\n" + "1,234;no\n" * 20, "'1,234'.*decimal="),
        (FRAME.assign(Sold=FRAME["Size"].map("{} $".format)).to_csv(), "plain numbers"),
        ("a,A,sold\n" + "1,2,no\n" * 20, "two columns"),
        (FRAME.to_csv().encode("cp1252"), "UTF-8"),
        (FRAME.to_parquet()[:-9], "damaged"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_explained(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", content)


def test_a_race_ends_with_a_verdict_and_never_reuses_another_files_runs(tmp_path, capsys):
    path, arguments = (
        tmp_path / "t.csv",
        ["target=Sold", "epochs=2", "seeds=[0, 1]", "base.lr=0.01"],
    )
    for frame in (FRAME, FRAME.assign(Sold=FRAME["Sold"].values[::-1])):
        frame.to_csv(path, sep=";", index=False)
        command.main(["race", f"data={path}", *arguments, "--out", str(tmp_path / "out")])
        lines = capsys.readouterr().out.splitlines()
        error = float(lines[-1].split(" % error")[0].split()[-1])
        assert "2 classes" in lines[0] and (error < 20) == (frame is FRAME)


@pytest.mark.parametrize(
    ("ours", "time", "words"),
    [
        (13, 0.6, "sampler loses"),
        (11.95, 0.6, "gains nothing"),
        (11, 0.6, "wins back 50%"),
        (10, 0.6, "Use the sampler: in 0.60"),
        (10, 1.2, "no time"),
        (np.nan, 0.6, "diverged"),
    ],
)
def test_verdicts(ours, time, words):
    assert words in verdict([[mean - 0.1, mean + 0.1] for mean in (10, 12, ours)], time)
