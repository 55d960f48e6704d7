"""States, saved partitions and the cache."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers.batches import flat, seeded_sampler
from helpers.checkout import code_block
from helpers.sample_data import blobs, digits
from helpers.states import through_a_file
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader
from torchvision.datasets import ImageFolder

from mmdbatch import Kernel, Partition, partition

pytestmark = pytest.mark.filterwarnings("ignore:'set_vital'")
X, Y = map(torch.tensor, blobs(60))


def make(data=X, **options):
    return seeded_sampler(data, **{"batch_size": 8, "labels": Y, **options})


def walk(loader, sampler, epochs, observe, manual, after_step=lambda: None):
    seen = []
    for epoch in epochs:
        if manual:
            sampler.set_epoch(epoch)
        for rows in loader:
            seen.append(rows.tolist())
            if observe:
                sampler.observe(torch.sin(X[rows, :3] * (epoch + 1)), Y[rows])
            after_step()
    return seen


@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("observe", [False, True])
@pytest.mark.parametrize(
    ("kind", "workers"),
    [(DataLoader, 0), (DataLoader, 2), (StatefulDataLoader, 0), (StatefulDataLoader, 2)],
)
def test_resume_is_exact(kind, workers, observe, manual):
    def build():
        sampler = make(refresh_every=2 if manual else 1)
        loader = kind(range(60), batch_sampler=sampler, num_workers=workers)
        return loader, sampler, sampler if kind is DataLoader else loader

    loader, sampler, owner = build()
    states, edges, whole = [], [], []

    def save():
        needs_count = kind is DataLoader and workers and not observe
        state = owner.state_dict(len(states) % 8 + 1) if needs_count else owner.state_dict()
        states.append(through_a_file(state))

    for epoch in range(3):
        whole += walk(loader, sampler, [epoch], observe, manual, save)
        edges.append(through_a_file(owner.state_dict()))
    # Early in an epoch, late in it, after its last step, and after its loop has ended.
    cases = [(states[8], 9, 1), (states[14], 15, 1), (edges[1], 16, 2)]
    cases.append((states[7], 8, 0 if kind is StatefulDataLoader and not manual else 1))
    for state, done, first_epoch in cases:
        loader, sampler, owner = build()
        owner.load_state_dict(state)
        assert walk(loader, sampler, range(first_epoch, 3), observe, manual) == whole[done:]


ROUNDS = {"keep": 0.5, "rounds": 3}
SETTINGS = {
    "one round": {"keep": 0.5},
    "rounds": ROUNDS,
    "no warm-up": {**ROUNDS, "warmup": 0},
    "weights": {
        **ROUNDS,
        "weights": np.random.default_rng(0).lognormal(size=144) * (np.arange(144) % 7 > 0),
    },
    "balanced classes without warm-up": {**ROUNDS, "weights": "balanced", "warmup": 0},
    "lengths": {**ROUNDS, "lengths": 1 + np.arange(144) % 4 * 9},
    "scores without features": {**ROUNDS, "features": None},
}


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_state_from_any_step_resumes_exactly(name, background):
    x, labels = map(torch.tensor, blobs(144))

    def new(background=background):
        return seeded_sampler(x, 8, labels=labels, background=background, **SETTINGS[name])

    def steps(sampler):
        while (epoch := sampler.epoch) < 5:
            for rows in sampler:
                logits = 3 * torch.sin(x[rows, :3] * (epoch + 1))
                if name == "scores without features":
                    sampler.observe(scores=logits[:, 0])
                else:
                    sampler.observe(logits, labels[rows])
                yield rows

    sampler, resumed = new(), new()
    batches, states = zip(
        *((rows, through_a_file(sampler.state_dict())) for rows in steps(sampler)), strict=True
    )
    assert sampler.stats["strength"] > 0
    for done, state in enumerate(states[:32], 1):
        resumed.load_state_dict(state)
        assert tuple(itertools.islice(steps(resumed), 11)) == batches[done : done + 11]
    if background and sampler.rounds > 1:  # the thread changes nothing, also across a resume
        (plain := new(background=False)).load_state_dict(states[21])
        assert tuple(steps(new(background=False))) == batches == batches[:22] + tuple(steps(plain))


def test_a_state_before_the_first_batch_and_one_with_new_features():
    sampler, resumed = make(), make()
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    assert list(resumed) == list(sampler)
    iterator = iter(sampler)
    next(iterator)
    sampler.set_features(np.random.randn(60, 2))
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    assert [list(resumed), list(resumed)] == [list(iterator), list(sampler)]


def test_the_recipe_in_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"dataset": TensorDataset(X, Y), "__name__": "__main__"}
    exec(code_block("docs/resume.md"), names)
    assert (
        names["remaining"]
        == list(seeded_sampler(names["dataset"], 16, seed=names["sampler"].seed))[2:]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": X.flip(0)}, "different data"),
        ({"labels": Y.flip(0)}, "different data"),
        ({"rounds": 2}, "rounds=1"),
        ({"seed": 3}, "seed=0"),
        ({"keep": 0.4}, "keep=1"),
        ({"weights": np.arange(60)}, "other weights"),
    ],
)
def test_a_foreign_state_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options).load_state_dict(make().state_dict())


def test_state_versions():
    with pytest.raises(ValueError, match=r"version 7.*Upgrade"):
        make().load_state_dict({**make().state_dict(), "version": 7})
    with pytest.raises(ValueError, match="not a sampler state"):
        make().load_state_dict({"weight": 1})


def test_version_1_formats_still_open(tmp_path):
    """Written out by hand, so that a change to a format or to the fingerprint fails here."""
    x = np.arange(8.0).reshape(4, 2)
    settings = {
        "batch_size": 2,
        "drop_last": False,
        "seed": 0,
        "refresh_every": 1,
        "num_replicas": 1,
    }
    data = "ebed81c3f3c7d57f0286c01dfac2b06c2331fdc0de58e313196b0d8816ef3181"
    sampler = seeded_sampler(x, 2)
    sampler.load_state_dict(
        {
            "version": 1,
            "identity": {"data": data, **settings},
            **{"epoch": 3, "position": 1, "solve": 3, "order": torch.tensor([3, 0, 2, 1])},
            **{"outdated": False, "points": None, "residuals": None, "loss": "auto"},
        }
    )
    assert list(sampler) == [[2, 1]]
    fingerprint = "f0437666a350b4089de97fb40d0aad4660bf64e49f2c338a62c5731584651e3e"
    arrays = {"sizes": [3, 1], "order": [3, 0, 2, 1], "converged": True}
    np.savez(tmp_path / "p.npz", version=1, fingerprint=fingerprint, **arrays)
    assert Partition.load(tmp_path / "p.npz", x).batches == [[3, 0, 2], [1]]


def test_saved_partitions(tmp_path):
    found, path = partition(X, 8), tmp_path / "batches"
    found.save(path)
    assert Partition.load(path, X) == found and list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="different data"):
        Partition.load(path, X + 1)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        Partition.load(path, X)


def test_cache_hits_and_survives_damage_and_two_writers(tmp_path, monkeypatch):
    images = digits(60)[0]

    def run(cache_dir=tmp_path):
        return list(make(images, features="hog", kernel=Kernel(rank=9), cache_dir=cache_dir))

    expected = run(None)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, [tmp_path] * 2)) == [expected] * 2
    assert {path.suffix for path in tmp_path.iterdir()} == {".npz"}
    for keep in (0, 0.5):
        for path in tmp_path.iterdir():
            path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
        assert run() == expected
    monkeypatch.setattr(
        "mmdbatch.kernel.geometry.kernel_factor", lambda *_: pytest.fail("recomputed")
    )
    monkeypatch.setattr("mmdbatch.data.features._read_all", lambda *_: pytest.fail("recomputed"))
    assert run() == expected


def test_cache_is_never_stale(tmp_path):
    images, cache = digits(200)[0], tmp_path / "cache"

    def check(data, **options):
        cached, plain = (
            make(data, labels=None, cache_dir=where, **options) for where in (cache, None)
        )
        assert flat(cached) == flat(plain)

    module = torch.nn.Sequential(torch.nn.Linear(8, 3), torch.nn.LeakyReLU())
    for options in ({}, {"kernel": "laplacian"}, {"kernel": Kernel(rank=6)}, {"features": module}):
        check(images, **options)
    images[1] = 16 - images[1]  # a row that the probe does not read
    check(images)
    check(images, features=module)
    module[1].negative_slope = 0.7
    check(images, features=module)
    (tmp_path / "images" / "a").mkdir(parents=True)
    for changed in (range(200), [1]):
        for i in changed:
            pixels = np.random.randint(256, size=(4, 4), dtype=np.uint8)
            Image.fromarray(pixels).save(tmp_path / "images" / "a" / f"{i:03}.bmp")
        check(ImageFolder(tmp_path / "images"))
