"""A table is read as it was meant, however it was saved."""

import gzip
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.checkout import ROOT

from experiments import __main__ as command
from train import __main__ as training
from train import data as data_sets
from train.config import Config
from train.data import load
from train.loop import train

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
    "a minus behind": FRAME.to_csv(
        index=False, float_format=lambda x: f"{abs(x)}{'-' * int(x < 0)}"
    ),
    "other code points": FRAME.to_csv(index=False)
    .replace("ö", "o\u0308", 9)
    .replace("2", "\uff12"),
    "a unit": FRAME.assign(Size=FRAME["Size"].map("{} m²".format)).to_csv(index=False),
    "a currency": FRAME.assign(Size=FRAME["Size"].map("${:,.2f}".format)).to_csv(index=False),
    "a wrapped heading": FRAME.rename(columns={"Size": "size\n(m2)"}).to_csv(index=False),
    "odd names": FRAME.set_axis(["PAR1", "self", "Self", "sold"], axis=1).to_csv(index=False),
    "a last separator": FRAME.to_csv(index=False).replace("\n", ",\n").replace(",\n", "\n", 1),
    "a named index": FRAME.set_index("Size").to_parquet(),
    "parquet": FRAME.astype({"town": "category", "rooms": "Int64"}).to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving_gives_the_same_table(name, tmp_path):
    expected = read(tmp_path / "plain", FRAME.to_csv(index=False))[1:]
    torch.testing.assert_close(read(tmp_path / "other", SAVED[name])[1:], expected)


def changed(column, cell, row=7):
    frame = FRAME.astype({column: object})
    frame.loc[row, column] = cell
    return frame


PLAIN, TABS = FRAME.to_csv(index=False), FRAME.to_csv(index=False, sep="\t")
SUMS = f"{FRAME['Size'].sum()},{FRAME['rooms'].sum()}"
SLIPS = {  # the file, the one that it means, and the warning
    "totals": (f"{PLAIN}{SUMS},,no\n", FRAME, "totals in row 202"),
    "the word total": (f"{PLAIN}Total,7,,no\n", FRAME, "totals in row 202"),
    "a second header": (PLAIN + PLAIN.split("\n")[0], FRAME, "Row 202.*repeats the header"),
    "an error": (changed("Size", "#DIV/0!"), changed("Size", None), "'#DIV/0!' in row 9"),
    "a word among few numbers": (changed("rooms", "two"), changed("rooms", None), "'two'"),
    "another unit": (changed("Size", "12 ft"), changed("Size", None), "'12 ft'"),
    "NA for a class": (changed("Sold", "NA"), FRAME.drop(7), "'NA' in row 9"),
    "an error for a class": (changed("Sold", "#REF!"), FRAME.drop(7), "'#REF!'"),
    "a misspelt class": (changed("Sold", "yse"), FRAME.drop(7), "alone in their class.*'yse'"),
    "letter case": (changed("Sold", "YES"), changed("Sold", "yes"), "'YES' and 'yes'"),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_pointed_out_and_does_no_harm(name, tmp_path):
    written, meant, message = SLIPS[name]
    written = written if isinstance(written, str) else written.to_csv(index=False)
    with pytest.warns(UserWarning, match=message):
        found = read(tmp_path / "slip", written)[1:]
    torch.testing.assert_close(found, read(tmp_path / "plain", meant.to_csv(index=False))[1:])


def test_stray_quotes_swallow_no_rows(tmp_path):
    text = TABS.replace("\tNone", '\t"big', 1).replace("Köln\tno", '12"\tno')
    with pytest.warns(UserWarning, match="quote"):
        assert len(read(tmp_path / "t.tsv", text)[1]) == 200


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M"]
)
def test_dates_are_the_same_numbers_in_csv_and_parquet(style, tmp_path):
    days = np.random.default_rng(1).permutation(200) * 3
    frame = FRAME.assign(Size=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    expected = read(tmp_path / "days", FRAME.assign(Size=days).to_csv(index=False))[1]
    for content in (frame.to_csv(index=False, date_format=style), frame.to_parquet()):
        torch.testing.assert_close(read(tmp_path / "dates", content)[1], expected)


def test_the_keys_settle_what_is_ambiguous(tmp_path):
    prices = np.arange(200) * 150 + 300
    expected = read(
        tmp_path / "plain", FRAME.assign(Size=prices).to_csv(index=False), split="random"
    )[1:]
    points = FRAME.assign(Size=[f"{price:,}".replace(",", ".") for price in prices])
    text = points.to_csv(index=False, header=False, sep=";", float_format="%d")
    found = read(tmp_path / "t", text, decimal=",", header=False, target="3", split="random")[1:]
    torch.testing.assert_close(found, expected)


def test_a_constant_column_is_zero_and_few_prices_are_a_regression(tmp_path):
    frame = FRAME[:120].assign(Size=FRAME["Size"].round(), year=2024.1)
    data, inputs, _ = read(tmp_path / "t", frame.to_csv(index=False), target="size")
    assert data.regression and not inputs[:, -1].any() and "'year': constant" in data.report[3]


def test_a_wide_table_gets_a_line_for_each_kind_of_column(tmp_path):
    wide = (
        pd.DataFrame(RNG.integers(9, size=(12, 3000))).add_prefix("x" * 50).assign(sold=range(12))
    )
    data = read(tmp_path / "t", wide.to_csv(index=False))[0]
    assert data.shape == (3000,) and len(data.report) == 3 and "2,997 more" in data.report[0]


SERIES = pd.DataFrame({"time": range(300), "shop": np.arange(300) // 10, "sold": np.arange(300.0)})


def test_each_split_keeps_its_rows_apart_and_a_series_must_name_one(tmp_path):
    def times(**options):
        data = read(tmp_path / "t", SERIES.to_csv(index=False), validation=0.25, **options)[0]
        parts = [each.tensors[1][:, 0] for each in (data.train, data.validation, data.test)]
        places = torch.cat(parts).argsort().argsort().split(list(map(len, parts)))
        return data.report[-1], [each.tolist() for each in places]

    with pytest.raises(ValueError, match=r"most similar row.*split=last.*split=random"):
        times()
    assert "at random" in times(split="random")[0]
    said, parts = times(split="last")
    assert "last rows" in said and parts == [[*range(180)], [*range(180, 240)], [*range(240, 300)]]
    said, parts = times(group="shop")
    assert "groups" in said and [len({row // 10 for row in part}) for part in parts] == [18, 6, 6]
    SERIES[["sold", "shop", "time"]][:30].add(1000).to_csv(tmp_path / "later", index=False)
    assert times(test_table=str(tmp_path / "later"))[1][2] == [*range(300, 330)]


def test_training_says_how_it_read_the_table_and_notices_a_change(tmp_path, capsys):
    keys = f"table={tmp_path / 't'}", f"out={tmp_path}", "target=sold", "epochs=1", "dataset=table"
    arguments = [str(ROOT / "train" / "configs" / "covertype.toml"), "batch_size=16", *keys]
    (tmp_path / "t").write_text(PLAIN)
    training.main(arguments)
    assert capsys.readouterr().out.splitlines()[1] == "'rooms': numbers; 23 missing, 0 odd"
    changed("Size", 5).to_csv(tmp_path / "t", index=False)
    with pytest.raises(SystemExit, match="has changed"):
        training.main(arguments)


def test_the_task_follows_the_target_unless_it_is_named(tmp_path):
    path = tmp_path / "t.csv"
    assert read(path, FRAME.to_csv(index=False), target="size")[0].regression
    with pytest.warns(UserWarning, match="23 rows.*left out.*row 2 "):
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
        (FRAME.to_csv(index=False) + "some,1,Köln,no\n" * 40, "40 cells such as 'some' in row 202"),
        ("a;sold\n" + "80.000;no\n950;yes\n" * 10, "'80.000' in row 2.*decimal="),
        ("a,sold\n" + "01/02/2024,no\n03/04/2024,yes\n" * 10, "'01/02/2024'.*day_first="),
        (gzip.compress(FRAME.to_csv().encode())[:-20], "damaged gzip"),
        (FRAME.to_csv(index=False) + '1,1,"Köln, DE,no\n', "close every quote"),
        ("1.5,sold\n" + "2.5,kept\n3.5,sold\n" * 10, "header=false"),
        (FRAME.to_csv(index=False) + "12,1,Paris, TX,no\n", "line 202"),
        (FRAME.to_csv(index=False) + "1e99,1,Köln,no\n", "row 202"),
        ("a;sold\n" + "1,234;no\n" * 20, "'1,234'.*decimal="),
        (FRAME.assign(Sold=FRAME["Size"].map("about {}".format)).to_csv(), "plain numbers"),
        ("a,Sold,sold\n" + "1,2,no\n" * 20, "two columns"),
        (FRAME.to_csv().encode("cp1252"), "UTF-8"),
        (FRAME.to_parquet()[:-9], "damaged"),
    ],
    ids=range(14),
)
def test_what_cannot_be_read_is_explained(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", content)


def test_a_race_ends_with_a_verdict_and_never_reuses_another_files_runs(tmp_path, capsys):
    path, arguments = (
        tmp_path / "t.csv",
        ["target=Sold", "epochs=2", "seeds=[0, 1]", "base.lr=0.01", "decimal=.", "split=last"],
    )
    for frame in (FRAME, FRAME.assign(Sold=FRAME["Sold"].values[::-1])):
        frame.to_csv(path, sep=";", index=False)
        command.main(["race", f"data={path}", *arguments, "--out", str(tmp_path / "out")])
        lines = capsys.readouterr().out.splitlines()
        error = float(" ".join(lines).split("has error in % ")[1].split(",")[0])
        assert "2 classes" in lines[3] and "last rows" in lines[4]
        assert (error < 20) == (frame is FRAME)


def test_the_key_columns_says_what_a_column_is(tmp_path, recwarn):
    zips, days = RNG.choice(["01234", "20095", "80331"], 200), np.arange(200) % 28
    frame = FRAME.assign(Zip=zips, id=range(200), day=[f"{1 + day}/03/24" for day in days])
    with pytest.warns(UserWarning) as doubts:
        read(tmp_path / "t", frame.to_csv(index=False), split="last")
    assert all(f"columns.{name}=" in str([d.message for d in doubts]) for name in ("zip", "day"))
    recwarn.clear()
    told = {"ZIP": "Text", "id": "skip", "day": "date", "town": "skip", "rooms": "skip"}
    inputs = read(tmp_path / "t", columns=told, test_table=str(tmp_path / "t"))[1][:200]
    assert not recwarn and inputs.shape[1] == 5 and np.corrcoef(inputs[:, 4], days)[0, 1] > 0.9999
    assert sorted(inputs[:, 1:4].T.tolist()) == sorted(pd.get_dummies(zips).T.values.tolist())
    for told, message in [({"zpi": "text"}, "Did you mean 'zip'"), ({"zip": "code"}, "skip")]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "t", columns=told)


def test_the_way_out_of_a_mixed_column_works_from_the_command_line(tmp_path, capsys):
    views = [f"{k}" if k % 2 else f"{k / 10}K" for k in range(1, 201)]
    keys = f"table={tmp_path / 't'}", f"out={tmp_path}", "target=sold", "epochs=1", "dataset=table"
    arguments = [str(ROOT / "train" / "configs" / "covertype.toml"), "batch_size=16", *keys]
    FRAME.assign(views=["7", *views[:-1]]).to_csv(tmp_path / "t", index=False)
    with pytest.raises(SystemExit, match=r"'0\.2K' in row 4.*columns\.views="):
        training.main(arguments)
    with pytest.warns(UserWarning, match="All 99 such cells"):
        training.main([*arguments, "columns.views=number"])
    assert "'views': numbers; 0 missing, 99 odd" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:As a number")
@pytest.mark.parametrize("names", ["1 1a 2 2a 3a 4a", "1.1 1.10 1.2 2.1", "2 9 10 11"])
def test_classes_are_told_apart_by_their_text(names, tmp_path):
    frame = FRAME.assign(Sold=np.resize(names.split(), 200))
    targets = read(tmp_path / "t", frame.to_csv(index=False), task="classes", split="last")[2]
    assert targets.tolist() == np.resize(range(len(names.split())), 200).tolist()


@pytest.mark.parametrize(("step", "kinds"), [(25, 21), (1, 40), (1, 100)])
def test_many_whole_numbers_as_a_target_need_the_task(step, kinds, tmp_path):
    text = FRAME.assign(Sold=3000 + step * (np.arange(200) % kinds)).to_csv(index=False)
    with pytest.raises(ValueError, match=f"{kinds} whole numbers.*task="):
        read(tmp_path / "t", text)
    assert read(tmp_path / "t", task="regression")[0].regression


@pytest.mark.parametrize(("one", "other"), [("+", "-"), ("EU", "NA"), ("1", "none"), ("x", "?")])
def test_a_sign_for_missing_is_a_class_where_there_would_be_only_one(one, other, tmp_path):
    sold = np.where(FRAME["Sold"] == "yes", one, other)
    sold[:2] = ""
    with pytest.warns(UserWarning, match="2 rows have no 'sold'"):
        data, _, targets = read(tmp_path / "t", FRAME.assign(Sold=sold).to_csv(index=False))
    assert data.n_outputs == 2
    assert sorted(targets.bincount().tolist()) == sorted(sum(sold == k) for k in (one, other))


def distinct_rows(dataset):
    return set(map(tuple, dataset.tensors[0].tolist()))


@pytest.mark.parametrize("order", [np.arange(600) // 3, RNG.permutation(600) % 200])
def test_copies_of_a_row_stay_on_one_side(order, tmp_path):
    frame = FRAME.iloc[order].assign(id=[f"A{k}" for k in range(600)])
    with pytest.warns(UserWarning, match="'id' is left out"):
        data = read(tmp_path / "t", frame.to_csv(index=False), validation=0.25)[0]
    parts = [distinct_rows(each) for each in (data.train, data.validation, data.test)]
    assert list(map(len, parts)) == [120, 40, 40] and len(set.union(*parts)) == 200


def test_rows_that_repeat_by_chance_are_split_singly(tmp_path):
    frame = pd.DataFrame(RNG.integers(2, size=(400, 4)), columns=[*"abc", "sold"])
    data = read(tmp_path / "t", frame.to_csv(index=False))[0]
    assert len(data.test) == 80 and distinct_rows(data.test) == distinct_rows(data.train)


MONTHS = np.arange("2020-01", "2024-03", dtype="M8[M]")
SHOPS = pd.DataFrame(
    {"month": np.tile(MONTHS, 20), "shop": np.repeat([*"abcdefghijklmnopqrst"], 50)}
)
SHOPS["sold"] = RNG.normal(size=1000)


@pytest.mark.parametrize(
    "frame", [SHOPS, SHOPS.sort_values("month"), SHOPS[::-1], SHOPS.sample(frac=1, random_state=0)]
)
def test_split_last_holds_out_the_latest_dates_in_any_order(frame, tmp_path):
    data = read(tmp_path / "t", frame.to_csv(index=False), split="last", validation=0.25)[0]
    first, second, third = (
        each.tensors[0][:, 0] for each in (data.train, data.validation, data.test)
    )
    assert [len(first), len(second), len(third)] == [600, 200, 200]
    assert first.max() < second.min() and second.max() < third.min()


def test_ordered_dates_need_a_split_and_several_unordered_ones_are_no_guide(tmp_path):
    with pytest.raises(ValueError, match=r"order of the dates in 'month'.*split=last"):
        read(tmp_path / "t", SHOPS.sort_values("month").to_csv(index=False))
    frame = SHOPS.assign(born=RNG.choice(MONTHS, 1000))[["born", *SHOPS]]
    assert "'month'" in read(tmp_path / "t", frame.to_csv(index=False), split="last")[0].report[-1]
    with pytest.raises(ValueError, match="any of the dates"):
        read(tmp_path / "t", frame.sample(frac=1, random_state=0).to_csv(index=False), split="last")


def test_held_out_classes_that_never_train_are_pointed_out(tmp_path):
    text = FRAME.assign(Sold=np.repeat([*"abc"], [90, 80, 30])).to_csv(index=False)
    with pytest.warns(UserWarning, match="30 held-out rows are of classes that never train"):
        read(tmp_path / "t", text, split="last")


def test_large_numbers_keep_their_differences(tmp_path):
    small, large = (FRAME.assign(Size=np.arange(200) + at).to_csv() for at in (0, 1_700_000_000))
    found = [read(tmp_path / "t", text, split="last")[1] for text in (small, large)]
    torch.testing.assert_close(*found)


def test_a_run_whose_table_was_standardized_in_float32_resumes(tmp_path, monkeypatch):
    def in_float32(values, rows):
        column = torch.tensor(values).float()[:, None]
        return ((column - column[rows].mean()) / column[rows].std()).numpy()

    (path := tmp_path / "t").write_text(PLAIN)
    keys = {"dataset": "table", "table": str(path), "target": "sold", "model": "table-mlp"}
    config = Config(**keys, keep=0.5, batch_size=16, epochs=1, out=str(tmp_path))
    with monkeypatch.context() as older:
        older.setattr("train.data.tables._standardized", in_float32)
        older.setattr("train.data._load", data_sets._load.__wrapped__)
        first = train(config)
    saved = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    del saved["standardized_in"]
    torch.save(saved, tmp_path / "checkpoint.pt")
    resumed = train(replace(config, epochs=2))
    assert resumed[:1] == first and resumed[1]["train_loss"] < first[0]["train_loss"]
