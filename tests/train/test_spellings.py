"""Known values, written in random spellings, come back equal or are reported."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest

from train.data.columns import Cells
from train.data.spellings import moment, number
from train.data.tables import Table, load_table

N = 120
DAYS = "%Y-%m-%d|%Y/%m/%d|%Y%m%d|%d.%m.%Y|%d/%m/%Y|%m/%d/%Y|%m/%d/%y|%d-%b-%y|%y-%m-%d|%d %B %Y"
DAYS = [*DAYS.split("|"), "%b %d, %Y", "%A, %B %d, %Y", "%a, %d %b %Y", "%d%b%Y"]
TIMES = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S%p", "%H:%M:%S.%f", "%H:%M:%S%z", "%H:%M %Z"]
MARKS = ["¹", "²", "*", "†", "½", "+", " (est.)", "K", "m", " ft", "-3x", "/2", " to 9"]


def written_numbers(rng):
    places, decimal = rng.integers(4), rng.choice([*".,"])
    values = rng.lognormal(rng.uniform(2, 12), rng.uniform(0.1, 2), N).round(places)
    values *= rng.choice([1, rng.choice([1, -1])], N)
    group = rng.choice(["", " ", "'", "\u202f", "," if decimal == "." else "."])
    plain = rng.choice(["{}", "${}", "{} €", "{} kg", "{}%", "{} m²", "USD {}"])
    minus = rng.choice(["-{}", "\u2212{}", "({})", "{}-"])
    marks = str.maketrans({",": str(group), ".": str(decimal)})
    cells = [plain.format(f"{abs(v):,.{places}f}".translate(marks)) for v in values]
    return values, [minus.format(c) if v < 0 else c for c, v in zip(cells, values, strict=True)]


def written_moments(rng):
    day, time = [(1, 0), (1, 1), (0, 1)][rng.integers(3)]
    start = dt.datetime(rng.integers(1600, 2300), 1, 1, tzinfo=dt.UTC)
    days = day * rng.integers(rng.choice([12, 400, 20_000]), size=N)
    seconds = 86_400 * days + 60 * time * rng.integers(1440, size=N)
    style = str(rng.choice([" ", ", "])).join([*rng.choice(DAYS, day), *rng.choice(TIMES, time)])
    hours = rng.choice([0, -3.5, 9], N) if "%z" in style and day else np.zeros(N)
    zones = [dt.timezone(dt.timedelta(hours=each)) for each in hours]
    moments = [start + dt.timedelta(seconds=int(each)) for each in seconds]
    return seconds, [m.astimezone(z).strftime(style) for m, z in zip(moments, zones, strict=True)]


def outcome(seed, folder):
    rng = np.random.default_rng(seed)
    truth, cells = (written_numbers if seed % 2 else written_moments)(rng)
    if spoilt := rng.random() < 0.4:
        mark = rng.choice(MARKS)
        for row in rng.choice(N, rng.choice([1, 6, 40]), replace=False):
            cells[row] += mark
    frame = pd.DataFrame({"value": cells, "other": range(N), "target": np.arange(N) % 2})
    frame.to_csv(folder / "t.csv", index=False, sep=rng.choice([*",;\t"]))
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            data = load_table(Table("table", str(folder / "t.csv"), split="random"), folder)
        except ValueError as error:
            assert any(key in str(error) for key in ("decimal=", "day_first=", "columns.value="))
            return spoilt, "reported"
    rows = np.concatenate([data.train.tensors[0], data.test.tensors[0]])
    truth = truth[rows[:, -1].argsort().argsort()]
    if np.allclose(rows[:, 0], (truth - truth[:96].mean()) / truth[:96].std(ddof=1), atol=1e-4):
        return spoilt, "equal"
    as_text = data.report[0].startswith("'value': text")  # which converts nothing
    assert as_text or any("'value'" in str(each.message) for each in said), (seed, cells[:9])
    return spoilt, "reported"


def test_each_column_comes_back_equal_or_is_reported(tmp_path):
    outcomes = [outcome(seed, tmp_path) for seed in range(400)]
    clean = [result for spoilt, result in outcomes if not spoilt]
    assert clean.count("equal") > 0.85 * len(clean)  # so that reporting everything cannot pass


@pytest.mark.parametrize("text", ["512¹", "1½", "--5", "(-5)", "1,23", "1,234 567", "5 - 7", "$"])
def test_no_character_of_a_number_is_dropped(text):
    assert np.isnan(number(text, ".")[0])


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2024-03-15T14:05:09Z", "2024-03-15 14:05:09"),
        ("Fri, 15 Mar 2024 14:05:09 -0330", "2024-03-15 17:35:09"),
        ("March 15th, 2024 at 12:05 a.m.", "2024-03-15 00:05"),
        ("15. 3. 2024 3 PM", "2024-03-15 15:00"),
        ("15 Sept 2024 10:00 EST", "2024-09-15 15:00"),
        ("2024-03", "2024-03-01"),
        ("03/2024", "2024-03-01"),
        ("Q3 2024", "2024-07-01"),
        ("1492-10-12", "1492-10-12"),
    ],
)
def test_dates_and_times(text, meant):
    since = dt.datetime.fromisoformat(meant) - dt.datetime(2000, 1, 1)
    assert moment(text, True)[0] - moment("2000-01-01", True)[0] == since.total_seconds()


def column_of(cells):
    return Cells(pd.DataFrame({"at": cells}, dtype=object), "", None, str).column("at")


@pytest.mark.parametrize("end", ["9999-12-31", "12/31/9999 23:59", "0001-01-01"])
def test_a_date_that_stands_for_no_end_is_odd_however_often_it_comes(end):
    column = column_of([f"2024-01-{day:02}" for day in range(1, 29)] + [end] * 60)
    assert column.kind == "dates" and column.odd.sum() == column.values.isna().sum() == 60


def test_years_of_two_digits_lie_together():
    with pytest.warns(UserWarning, match="begin in 1940"):
        born = column_of([f"12/31/{year % 100:02}" for year in range(1940, 2005, 3)])
    assert np.allclose(np.diff(born.values) / 86_400 / 365.25, 3, atol=0.01)


def test_minutes_and_seconds_are_not_taken_for_hours_beside_longer_times():
    assert column_of(["59:30", *(f"1:{k:02}:10" for k in range(40))]).odd.tolist()[:2] == [1, 0]
