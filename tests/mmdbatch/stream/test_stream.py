"""MMDStream on plain iterables. test_stream_sources.py has the real libraries."""

import collections
import contextlib
import itertools
import re
import tracemalloc
import types
import warnings

import numpy as np
import pytest
import torch
from helpers.batches import gaussian_kernel, kernel_ratio, ratio
from helpers.sample_data import digits
from helpers.states import through_a_file
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import Kernel, MMDBatchSampler, MMDStream

pytestmark = pytest.mark.filterwarnings("error")
N = 1000
X = torch.randn(N, 4, generator=torch.manual_seed(0))
Y, ROWS = X[:, :3].argmax(1), torch.randperm(N, generator=torch.manual_seed(1))
Pair = collections.namedtuple("Pair", "inputs label number")


def batches(form=lambda rows: (X[rows], Y[rows], rows), size=24, rows=ROWS):
    return [form(each) for each in rows.split(size)]


def served(stream):
    return [batch[-1].tolist() for batch in stream]


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, collections.abc.Mapping):
        assert list(found) == list(expected)
        assert_same(list(found.values()), list(expected.values()))
    elif isinstance(expected, list | tuple):
        for each in zip(found, expected, strict=True):
            assert_same(*each)
    elif isinstance(expected, str | int | float):
        assert found == expected
    else:
        assert found.dtype == expected.dtype and found.tolist() == expected.tolist()


def names(rows):
    return [f"row {row}" for row in rows.tolist()]


FORMS = {
    "tuple": (lambda r: (X[r], Y[r], r), lambda b: b[2]),
    "named tuple": (lambda r: Pair(X[r].half(), Y[r], r), lambda b: b.number),
    "arrays": (lambda r: [X[r].numpy(), np.array(names(Y[r] ** 4)), r.numpy()], lambda b: b[2]),
    "nested": (
        lambda r: {
            "x": X[r],
            "label": names(Y[r]),
            "id": r,
            "more": {"views": [X[r], -X[r]], "path": tuple(names(r))},
        },
        lambda b: b["id"],
    ),
    "mapping": (lambda r: collections.UserDict(x=X[r], y=X[r, :2], id=r), lambda b: b["id"]),
    "table of lists": (
        lambda r: {
            "a": X[r, 0].tolist(),
            "b": X[r, 1:].tolist(),
            "target": Y[r].tolist(),
            "id": r.tolist(),
        },
        lambda b: b["id"],
    ),
    "ragged list": (lambda r: (X[r], Y[r], [torch.ones(k % 5) for k in r], r), lambda b: b[3]),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_sample_comes_once_in_batches_of_the_same_form_and_sizes(name):
    form, rows_of = FORMS[name]
    options = {"arrays": {"labels": 1}, "ragged list": {"independent_rows": True}}.get(name, {})
    found = list(MMDStream(batches(form), 16, **options))
    rows = [torch.as_tensor(rows_of(batch)) for batch in found]
    assert [len(each) for each in rows] == [24] * 41 + [16]
    assert sorted(torch.cat(rows).tolist()) == list(range(N))
    for batch, own in zip(found, rows, strict=True):
        assert_same(batch, form(own))
    assert ratio(X, [each.tolist() for each in rows]) < 0.7


@pytest.mark.parametrize("features", ["auto", None])
def test_each_batch_holds_its_pools_share_of_each_class(features):
    found = served(MMDStream(batches(), 10, features=features))
    for first in range(0, 40, 10):
        pool = ROWS[24 * first : 24 * first + 240]
        assert set(itertools.chain(*found[first : first + 10])) == set(pool.tolist())
        for rows in found[first : first + 10]:
            assert (Y[rows].bincount() - Y[pool].bincount() / 10).abs().max() < 1


def test_batches_of_any_sizes_keep_them():
    sizes = [30, 7, 30, 30, 61, 30, 1, 30, 12] * 4
    found = served(MMDStream(batches(size=sizes, rows=ROWS[: sum(sizes)]), 12))
    assert list(map(len, found)) == sizes and len(set(itertools.chain(*found))) == sum(sizes)


@pytest.mark.parametrize("count", [0, 1, 2, 5])
@pytest.mark.parametrize("size", [2, 3])
def test_a_source_that_is_shorter_than_a_pool(count, size):
    source = batches(size=size)[:count]
    assert sorted(itertools.chain(*served(MMDStream(source)))) == sorted(
        ROWS[: count * size].tolist()
    )


def test_the_noise_of_the_targets_is_balanced_and_the_order_cancels_errors():
    noise = torch.randn(N, generator=torch.manual_seed(2))
    found = served(MMDStream(batches(lambda r: (X[r], X[r, 0] + noise[r], r), 20), labels=1))
    kernel = gaussian_kernel(X) * np.outer(noise, noise)
    assert kernel_ratio(kernel, found) < 0.25
    found = served(MMDStream(batches(size=10), 100, labels=None, kernel="linear"))
    errors = np.array([(X[rows] - X.mean(0)).sum(0).numpy() for rows in found])
    shuffled = [np.square(np.random.permutation(errors).cumsum(0)).sum() for _ in range(20)]
    assert np.square(errors.cumsum(0)).sum() < 0.5 * np.mean(shuffled)


def test_it_reads_one_batch_for_each_that_it_yields_and_copies_what_it_reads():
    read, memory = [], (torch.empty(20, 4), torch.empty(20).long(), torch.empty(20).long())

    def endless():
        for batch in itertools.cycle(batches(size=20)):
            read.append(None)
            yield tuple(kept.copy_(new) for kept, new in zip(memory, batch, strict=True))

    stream, found = MMDStream(endless(), 10), []
    for _ in range(2):  # a second loop goes on where the first has stopped
        for x, _, rows in itertools.islice(stream, 25):
            found += rows.tolist()
            assert len(read) == 10 + len(found) // 20 and torch.equal(x, X[rows])
    assert sorted(found) == list(range(N))


def test_it_holds_two_pools_however_long_the_stream():
    def endless():
        for step in itertools.count():
            labels = np.random.randint(100, size=16) + 100 * step  # ever new classes
            yield {"x": np.random.randn(16, 3), "y": labels // 50, "load": np.zeros((16, 2**13))}

    stream = iter(MMDStream(endless(), 8))
    next(stream)
    tracemalloc.start()
    collections.deque(itertools.islice(stream, 200), 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 8 * 2**20 < peak < (2 * 8 + 4) * 2**20


def test_a_pool_that_cannot_fit_is_refused_after_one_batch():
    source = iter(batches())
    with pytest.raises(MemoryError, match="pool="):
        next(iter(MMDStream(source, 10**12)))
    assert len(list(source)) == 41


@pytest.mark.parametrize(
    "options",
    [
        {"features": "pixels", "kernel": "linear"},
        {"features": "hog", "kernel": "exponential"},
        {"features": "standardized", "labels": None},
        {"features": torch.nn.Flatten(), "labels": lambda sample: int(sample[1]) % 2},
        {"kernel": Kernel(bandwidth=4, rank=40)},
    ],
    ids=["pixels", "hog", "standardized", "callables", "kernel"],
)
def test_features_labels_and_kernels_on_large_images(options):
    images, labels = map(torch.tensor, digits(360))
    large = (15 * images).byte().repeat_interleave(5, 1).repeat_interleave(5, 2)[:, None]
    stream = MMDStream(
        batches(lambda r: (large[r], labels[r], r), 30, torch.randperm(360)), **options
    )
    assert ratio(images, served(stream)) < 0.75
    width = int(re.search(r"([\d,]+) features", repr(stream))[1].replace(",", ""))
    assert callable(options.get("features")) or width <= 1024


def test_token_ids_are_counted_on_request():
    ids = (Y[:, None] * 40 + torch.randint(8, (N, 12))).long()
    source = batches(lambda r: {"input_ids": ids[r], "id": r})
    with pytest.raises(ValueError, match='features="tokens"'):
        list(MMDStream(source))
    for batch in list(MMDStream(source, features="tokens"))[:-1]:
        assert (Y[batch["id"]].bincount() - 24 * Y.bincount() / N).abs().max() < 2.5


@pytest.mark.parametrize(
    "late", ["class", "many classes", "range", "NaN", "fractions", "no labels"]
)
def test_what_first_appears_late_is_balanced_too(late):
    warnings.filterwarnings("ignore", "The stream's pools differ")
    x, y, new = X.clone(), Y.float(), ROWS[480:][::4]
    if late == "range":
        x[new] *= 1e20
    elif late == "NaN":
        x[new, 1], x[new[::2], 2], y[new] = torch.nan, torch.inf, torch.nan
    else:
        many = 3.0 + torch.arange(len(new)) % 30
        y[new] = {"class": 7.0, "many classes": many, "fractions": 0.5}.get(late, torch.nan)
        y[ROWS[480:]] += torch.nan if late == "no labels" else 0
    found = served(MMDStream(batches(lambda r: (x[r], y[r], r), 20), 24, labels=1))
    assert sorted(itertools.chain(*found)) == list(range(N))
    if late in ("class", "NaN"):
        assert {int(torch.isin(torch.tensor(rows), new).sum()) for rows in found[24:48]} == {5}
    rows = ROWS[480:960]
    local = [np.flatnonzero(np.isin(rows, each)) for each in found[24:48]]
    assert ratio(X[rows], local) < 0.85


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            batches(lambda r: {"x": X[r], "ids": torch.ones(len(r), 1 + int(r[0]) % 9)}),
            r"field \['ids'\].*Pad it",
        ),
        (batches(lambda r: {"x": X[r], "epoch": 3}), r"field \['epoch'\].*Drop that field"),
        (batches(lambda r: (X[r], torch.ones(5))), r"field \[1\].*shape \(5,\).*Drop that field"),
        ([{"x": X[:8]}, {"x": X[:8], "y": Y[:8]}], "same fields"),
        (list(zip(X, Y, strict=True)), r"field \[1\].*single samples"),
        ([{"text": "a", "label": 1}] * 3, "single samples"),
        (list(X), "single samples"),
        (list(torch.ones(4, 3, 8, 8)), "single samples"),
        (batches(names), "features="),
        (batches(size=1), "one sample each"),
        (batches(lambda r: (X[r], [[0] * (k % 5) for k in r])), r"field \[1\].*independent_rows"),
        (batches(lambda r: {"rgb": [X[r]] * 3}, 3), r"field \['rgb'\].*ambiguous.*MMDBuffer"),
        (batches(lambda r: [(X[k], Y[k]) for k in r]), "list of samples.*MMDBuffer"),
    ],
)
def test_bad_batches_are_explained(source, message):
    with pytest.raises(ValueError, match=message):
        list(MMDStream(source))


@pytest.mark.parametrize("other", [1 - Y % 2, torch.eye(3)[Y]], ids=["classes", "one-hot"])
def test_a_second_field_that_could_be_the_label_is_reported(other):
    with pytest.warns(UserWarning, match="field 2 could be it"):
        list(MMDStream(batches(lambda r: (X[r], Y[r], other[r]))))


def test_bad_arguments_are_explained():
    for options in (
        {"pool": 0},
        {"features": X},
        {"labels": Y},
        {"seed": "a"},
    ):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            MMDStream([], **options)
    with pytest.raises(ValueError, match="hog"):
        list(MMDStream(batches(), features="hgo"))
    with pytest.raises(ValueError, match="labels='nope'"):
        list(MMDStream(batches(), labels="nope"))
    with pytest.raises(TypeError, match="DataLoader"):
        MMDStream(TensorDataset(X))
    with pytest.raises(TypeError, match="MMDBuffer"):
        MMDBatchSampler(iter(X), 8)


@pytest.mark.parametrize("good", [0, 3, 13])
def test_the_samples_that_are_held_come_before_the_sources_error(good):
    def failing():
        yield from batches()[:good]
        raise OSError("the server has gone")

    found = []
    with pytest.raises(OSError, match="has gone"):
        for *_, rows in MMDStream(failing(), 8):
            found += rows.tolist()
    assert sorted(found) == sorted(ROWS[: 24 * good].tolist())


@pytest.mark.parametrize("key", ["inputs", "labels"])
def test_a_sorted_source_is_reported_once(key):
    x, labels = torch.randn(8000, 4), torch.randint(3, (8000,))
    order = (x[:, 0] if key == "inputs" else labels).argsort()
    with pytest.warns(UserWarning, match="poorly shuffled") as caught:
        list(MMDStream(batches(lambda r: (x[r], labels[r]), 32, order), 32))
    assert len(caught) == 1


@pytest.mark.parametrize("rare", ["class", "outlier"])
def test_what_is_rare_in_a_shuffled_source_is_not_reported(rare):
    x, y = torch.randn(30_000, 2), torch.randn(30_000) * (rare == "outlier")
    y[torch.randperm(30_000)[:6]] = 1 if rare == "class" else 1e4
    assert (
        len(list(MMDStream(zip(x.split(50), y.split(50), strict=True), 6, kernel="linear"))) == 600
    )


def test_the_seed_and_the_epoch_decide_the_batches_and_the_rest_passes_through():
    class Source(list):
        def set_epoch(self, epoch):
            self.epoch = epoch

    before, stream = torch.get_rng_state(), MMDStream(source := Source(batches()), seed=0)
    first, second = served(stream), served(stream)
    assert (
        served(MMDStream(source, seed=0)) == first != second
        and served(MMDStream(source, seed=1)) != first
    )
    stream.set_epoch(3)
    assert (source.epoch, len(stream)) == (3, 42) and torch.equal(before, torch.get_rng_state())
    plain = MMDStream(iter(source))
    assert plain and not hasattr(plain, "load_state_dict")
    with pytest.raises(TypeError, match="len"):
        len(plain)
    with pytest.raises(AttributeError, match=r"has no state_dict.*StatefulDataLoader"):
        MMDStream(DataLoader(X, 8)).state_dict()


class Counted:
    """A source that knows where it stands. With `noise`, a resumed run gets other augmentations."""

    def __init__(self, noise=0.0):
        self.step, self.noise = 0, noise

    def __iter__(self):
        every = batches(size=50)
        while self.step < len(every):
            x, *rest = every[self.step]
            self.step += 1
            yield x + self.noise * torch.randn_like(x), *rest
        self.step = 0

    def state_dict(self):
        return {"step": self.step}

    def load_state_dict(self, state):
        self.step = state["step"]


def test_a_state_from_any_step_resumes_exactly(three_threads):
    stream, whole, states = MMDStream(Counted(), 6), [], []
    for _ in range(2):
        states.append((len(whole), through_a_file(stream.state_dict())))
        for *_, rows in stream:
            whole.append(rows.tolist())
            states.append((len(whole), through_a_file(stream.state_dict())))
    for done, state in states[:29]:
        (resumed := MMDStream(Counted(), 6)).load_state_dict(state)
        assert resumed.state_dict()["place"][0]["served"] == state["place"][0]["served"]
        rest = served(resumed)
        assert rest + (served(resumed) if done + len(rest) < 40 else []) == whole[done:]


def test_a_resume_loses_no_sample_even_if_the_source_augments_anew():
    stream, resumed = (MMDStream(Counted(noise=1), 6) for _ in "12")
    first = served(itertools.islice(stream, 8))
    resumed.load_state_dict(state := stream.state_dict())
    assert sorted(itertools.chain(*first, *served(resumed))) == list(range(N))
    for wrong, message in [
        (state | {"version": 3}, "Upgrade"),
        (state | {"place": {}}, "damaged"),
        (state | {"settings": {"pool": 7, "seed": 0}}, "same settings"),
        (MMDBatchSampler(X[:9], 3).state_dict(), "not a stream's state"),
    ]:
        with pytest.raises(ValueError, match=message):
            resumed.load_state_dict(wrong)


def test_a_source_that_gives_other_samples_than_before_is_dealt_anew():
    stream, resumed = (MMDStream(Counted(), 6) for _ in "12")
    served(itertools.islice(stream, 8))
    (place,) = (state := stream.state_dict())["place"]
    resumed.load_state_dict(state | {"place": (place | {"source": ({"step": 12}, None)},)})
    found = served(resumed)
    assert sorted(itertools.chain(*found)) == sorted(ROWS[600:].tolist()) and ratio(X, found) < 0.4


class CountsFromItsFirstBatch(Counted):
    """Its state is that of the last pass, until the next one is asked for a batch."""

    skip = 0

    def __iter__(self):
        first, self.skip = self.skip, 0
        for self.step in range(first + 1, 21):
            yield batches(size=50)[self.step - 1]

    def state_dict(self):
        self.skip = 0  # like litdata's loader, it forgets what was loaded if it is asked too soon
        return {"step": self.step}

    def load_state_dict(self, state):
        self.skip = state["step"]


@pytest.mark.parametrize("steps", [2, 9])
def test_a_resume_in_a_later_pass(steps):
    stream, resumed = (MMDStream(CountsFromItsFirstBatch(), 6) for _ in "12")
    served(stream), served(itertools.islice(second := iter(stream), steps))
    resumed.load_state_dict(through_a_file(stream.state_dict()))
    assert served(resumed) == served(second)


def test_a_distributed_checkpoint_loads_into_a_fresh_stream(tmp_path):
    import torch.distributed.checkpoint as dcp

    warnings.filterwarnings("ignore", "torch.distributed is")
    stream, resumed = (MMDStream(Counted(), 6) for _ in "12")
    served(itertools.islice(rest := iter(stream), 8))
    dcp.save({"stream": stream}, checkpoint_id=tmp_path)
    dcp.load({"stream": resumed}, checkpoint_id=tmp_path)
    assert served(resumed) == served(rest)


def test_the_state_holds_no_number_that_could_come_from_a_row():
    def leaves(value):
        if isinstance(value, dict | list | tuple):
            inner = value.values() if isinstance(value, dict) else value
            return [leaf for each in inner for leaf in leaves(each)]
        return [value]

    served(itertools.islice(stream := MMDStream(Counted(), 6), 8))
    found = leaves(stream.state_dict())
    (order,) = (each for each in found if torch.is_tensor(each))
    assert sorted(order.tolist()) == list(range(300))
    assert all(isinstance(each, int | str | None) for each in found if each is not order)


class GoesOn:
    """Has no length, and each loop over it continues the last, as with a queue."""

    def __init__(self, interrupt_at=None):
        self.rest, self.read, self.interrupt_at = iter(batches()), 0, interrupt_at

    def __iter__(self):
        return iter(self.next, None)

    def next(self):
        self.read += 1
        if self.read == self.interrupt_at:
            raise KeyboardInterrupt
        return next(self.rest, None)


@pytest.mark.parametrize("interrupt_at", [None, 3, 14])
def test_what_was_read_ahead_survives_a_break_and_an_interrupt(interrupt_at):
    stream, found = MMDStream(GoesOn(interrupt_at), 8), []
    for _ in range(12):
        with contextlib.suppress(KeyboardInterrupt):
            for *_, rows in itertools.islice(stream, 5):
                found += rows.tolist()
    assert sorted(found) == list(range(N))


def test_a_collate_function_of_the_users_needs_their_word():
    loader = DataLoader(range(N), 20, collate_fn=lambda r: (X[r], Y[r], torch.tensor(r)))
    with pytest.raises(ValueError, match=r"collate function.*MMDBuffer.*independent_rows=True"):
        MMDStream(loader)
    assert ratio(X, served(MMDStream(loader, independent_rows=True))) < 0.5


def test_ordinary_fields_keep_their_form():
    images = torch.rand(N, 3, 4, 4).contiguous(memory_format=torch.channels_last)

    def form(r):
        fields = {"image": images[r], "mask": X[r] > 0, "half": X[r].bfloat16(), "none": None}
        return types.MappingProxyType(fields | {"label": Y[r], "id": r})

    for batch in MMDStream(batches(form), 8):
        assert batch["none"] is None and type(batch) is types.MappingProxyType
        assert batch["image"].is_contiguous(memory_format=torch.channels_last)
        for name in ("image", "mask", "half", "label"):
            assert_same(batch[name], form(batch["id"])[name])


def structure(rng, depth):
    """Draw a function from rows to a part of a batch, in which each number is that of its row."""
    kind, width = rng.integers(7 if depth else 4), int(rng.integers(2, 5))
    if kind < 4:
        return [
            lambda r: torch.tensor(r).float()[:, None].repeat(1, width),
            lambda r: np.array(r, float),
            lambda r: [[float(k)] * width for k in r],
            lambda r: [torch.full((width, width), float(k)) for k in r],
        ][kind]
    parts = [structure(rng, depth - 1) for _ in range(width)]
    collect = [list, tuple, lambda values: dict(zip("abcd", values, strict=False))][kind - 4]
    return lambda r: collect(part(r) for part in parts)


def test_in_random_structures_whose_sizes_coincide_every_sample_is_whole_or_it_is_refused():
    accepted = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        size, parts = int(rng.integers(2, 5)), [structure(rng, 2) for _ in range(2)]

        def form(r, parts=parts):
            return {"x": X[r], "a": parts[0](r), "b": parts[1](r), "id": torch.tensor(r)}

        source = [form(list(range(k, k + size))) for k in range(0, 4 * size, size)]
        try:
            found = list(MMDStream(source, labels=None, seed=seed))
        except ValueError as error:
            assert "MMDBuffer" in str(error)
            continue
        accepted += 1
        assert sorted(k for batch in found for k in batch["id"].tolist()) == [*range(4 * size)]
        for batch in found:
            assert_same(batch, form(batch["id"].tolist()))
    assert 50 < accepted < 300
