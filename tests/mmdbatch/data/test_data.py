"""Datasets as people have them, and bad input."""

import datasets
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers.batches import flat, gaussian_kernel, kernel_ratio, ratio, seeded_sampler
from helpers.sample_data import blobs, digits, write_mnist
from PIL import Image
from skimage.feature import hog
from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset, random_split
from torchvision import transforms
from torchvision.datasets import MNIST, ImageFolder

from mmdbatch import Kernel

IMAGES, LABELS = digits(200)
ROWS, BYTES = IMAGES.reshape(200, -1), (IMAGES * 15).astype(np.uint8)
TENSOR, TARGETS = torch.tensor(ROWS), torch.tensor(LABELS)
AUGMENT = transforms.Compose([transforms.RandomRotation(90), transforms.ToTensor()])


def batches(data, **options):
    return list(seeded_sampler(data, 20, **options))


def assert_good(found, labelled, order=slice(None)):
    assert sorted(flat(found)) == list(range(200))
    assert ratio(ROWS[order], found) < 0.45
    counts = np.array([np.bincount(LABELS[order][batch], minlength=10) for batch in found])
    assert (np.ptp(counts, axis=0) <= 1).all() == labelled


def read_only():
    array = ROWS.copy()
    array.flags.writeable = False
    return array


def hugging_face():
    return datasets.Dataset.from_dict({"image": list(map(Image.fromarray, BYTES)), "label": LABELS})


def augment_rows(rows):
    return {"pixel_values": [AUGMENT(image) for image in rows["image"]], "label": rows["label"]}


UNLABELLED = {
    "array": lambda: ROWS,
    "read-only": read_only,
    "reversed columns": lambda: ROWS[:, ::-1],
    "big-endian": lambda: ROWS.astype(">f4"),
    "uint16": lambda: ROWS.astype(np.uint16),
    "lists": ROWS.tolist,
    "frame": lambda: pd.DataFrame(ROWS),
    "nullable frame": lambda: pd.DataFrame(ROWS).convert_dtypes(),
    "sparse": lambda: scipy.sparse.coo_matrix(ROWS),
    "uint8": lambda: BYTES,
    "half": TENSOR.half,
    "bfloat16": TENSOR.bfloat16,
    "requires grad": lambda: TENSOR.clone().requires_grad_() * 2,
    "channels first": lambda: np.repeat(IMAGES[:, None], 3, 1),
    "channels last": lambda: np.repeat(BYTES[..., None], 3, 3),
    "bare tensors": lambda: list(TENSOR),
    "far away": lambda: ROWS + 1e12,
    "huge": lambda: ROWS * 1e200,
    "tiny": lambda: ROWS * 1e-200,
    "tiny float32": lambda: TENSOR.float() * 1e-30,
    "masks as targets": lambda: TensorDataset(TENSOR, torch.rand(200, 4, 4)),
}
LABELLED = {
    "TensorDataset": lambda: TensorDataset(TENSOR, TARGETS),
    "tuples": lambda: [(x, f"class {y}", "extra") for x, y in zip(ROWS, LABELS, strict=True)],
    "dicts": lambda: [{"id": 99 * i, "pixels": TENSOR[i], "label": TARGETS[i]} for i in range(200)],
    "concat": lambda: ConcatDataset(
        [TensorDataset(TENSOR[:70], TARGETS[:70]), list(zip(ROWS[70:], LABELS[70:], strict=True))]
    ),
    "hf images": hugging_face,
    "hf torch": lambda: hugging_face().with_format("torch"),
    "hf augmented": lambda: hugging_face().with_transform(augment_rows),
    "hf table": lambda: datasets.Dataset.from_pandas(
        pd.DataFrame(ROWS).assign(target=LABELS).rename(columns=str)
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [*UNLABELLED, *LABELLED])
def test_every_form_gives_good_batches(form):
    assert_good(batches({**UNLABELLED, **LABELLED}[form]()), form in LABELLED)


def test_inputs_are_left_alone(tmp_path):
    np.save(tmp_path / "x.npy", ROWS)
    assert_good(batches(np.load(tmp_path / "x.npy", mmap_mode="r")), False)
    floats = TENSOR.float()
    batches(floats), batches(floats, features=lambda batch: batch.mul_(2))
    assert torch.equal(floats, TENSOR.float())


@pytest.mark.parametrize(
    "labels",
    [
        LABELS.tolist(),
        LABELS.astype(str),
        LABELS[:, None],
        np.eye(10)[LABELS],
        TARGETS.bfloat16(),
        list(TARGETS),
        LABELS * 1000 - 5,
        pd.Series(LABELS.astype(str), index=range(200, 0, -1), dtype="category"),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_every_form_of_labels_gives_the_same_batches(labels):
    assert batches(ROWS, labels=labels) == batches(ROWS, labels=LABELS)


def test_bool_labels_and_label_columns():
    assert batches(ROWS, labels=LABELS > 6) == batches(ROWS, labels=(LABELS > 6).astype(int))
    assert_good(batches(pd.DataFrame(ROWS).assign(digit=LABELS), labels="digit"), True)
    assert_good(
        batches(hugging_face().rename_column("label", "d"), labels="d", features=ROWS), True
    )


@pytest.mark.parametrize("kind", ["continuous", "prices", "multi-label"])
def test_other_targets_are_balanced_through_a_kernel(kind):
    noise = np.random.randn(200, 3)
    targets = {
        "continuous": noise,
        "prices": (noise[:, :1] * 1e6).round(),
        "multi-label": noise > 0,
    }[kind]
    found = batches(TensorDataset(TENSOR, torch.tensor(targets)))
    assert ratio(targets, found) < 0.3 and ratio(ROWS, found) < 0.6


@pytest.fixture
def mnist(tmp_path):
    write_mnist(tmp_path, BYTES, LABELS)
    return lambda **options: MNIST(tmp_path, **options)


def test_torchvision_features_ignore_augmentation(mnist):
    augmented = mnist(transform=AUGMENT)
    assert batches(augmented) == batches(mnist())
    assert augmented.transform is AUGMENT
    assert_good(batches(augmented), True)


def test_nested_subsets_take_their_own_labels(mnist):
    first, second = random_split(mnist(transform=AUGMENT), [120, 80])
    data = Subset(ConcatDataset([second, Subset(first, range(120))]), torch.randperm(200))
    assert_good(batches(data), True, np.array(second.indices + first.indices)[data.indices])


def test_target_transform_is_honoured(mnist):
    assert batches(mnist(target_transform=lambda y: y % 2)) == batches(mnist(), labels=LABELS % 2)


@pytest.mark.parametrize("features", ["auto", "hog"])
def test_image_folder_of_mixed_sizes_and_modes(tmp_path, features):
    for i, pixels in enumerate(BYTES):
        (tmp_path / str(LABELS[i])).mkdir(exist_ok=True)
        image = Image.fromarray(pixels).resize((24 + i % 5 * 8, 32), Image.Resampling.NEAREST)
        image.convert(["L", "RGB", "RGBA", "P"][i % 4]).save(tmp_path / f"{LABELS[i]}/{i:03}.png")
    for options in ({"transform": AUGMENT}, {"loader": lambda path: Image.open(path).copy()}):
        found = batches(ImageFolder(tmp_path, **options), features=features)
        if features == "auto":
            assert_good(found, True, np.argsort(LABELS, kind="stable"))
        else:
            assert ratio(ROWS[np.argsort(LABELS, kind="stable")], found) < 0.6


def test_hog_and_pooling_match_their_definitions():
    images = np.random.rand(40, 32, 32, 3)
    images[:, 0, 0], images[:, 1, 1] = 0, 1
    expected = {
        "hog": [hog(image, 9, (8, 8), (2, 2), channel_axis=-1) for image in images],
        "pixels": images.reshape(40, 16, 2, 16, 2, 3).mean((2, 4)),
    }
    for name, features in expected.items():
        points = seeded_sampler(images, 8, features=name)._run.planner.geometry.points
        assert np.allclose(gaussian_kernel(points.numpy()), gaussian_kernel(features), atol=2e-3)


def test_a_feature_module_is_left_as_it_was():
    module = torch.nn.Sequential(
        torch.nn.BatchNorm1d(64), torch.nn.Dropout(0.9), torch.nn.Flatten()
    )
    module[2].eval()
    assert_good(batches(TENSOR, features=module), False)
    assert [part.training for part in module.modules()] == [True, True, True, False]
    assert module[0].num_batches_tracked == 0 and not module[0].running_mean.any()


def test_text_with_a_callable():
    texts = [{"text": str(i), "label": int(LABELS[i])} for i in range(200)]
    assert_good(batches(texts, features=lambda batch: ROWS[list(map(int, batch))]), True)


def test_a_column_in_large_units():
    x, _ = blobs(200)
    table = np.column_stack([x, 1e6 * np.random.randn(200)])
    with pytest.warns(UserWarning, match='Column 4 .*holds ids.*features="standardized"'):
        assert ratio(x, batches(table)) > 0.5
    assert ratio(x, batches(table, features="standardized")) < 0.3


@pytest.mark.parametrize("kernel", ["gaussian", "linear", Kernel(rank=12)], ids=str)
@pytest.mark.parametrize("solver", ["admm", "sweep"])
def test_degenerate_features_just_work(kernel, solver):
    options = {"kernel": kernel, "solver": solver}
    assert sorted(flat(seeded_sampler(np.ones((60, 3)), 10, **options))) == list(range(60))
    duplicates = np.arange(120) < 12
    assert {duplicates[b].sum() for b in seeded_sampler(duplicates, 10, **options)} == {1}
    line = np.random.randn(120)
    assert ratio(line, seeded_sampler(line, 10, **options)) < 0.8


def test_an_outlier_does_not_blind_the_kernel():
    x, _ = blobs(400)
    x[0] = 1e30
    assert kernel_ratio(gaussian_kernel(x), batches(x, kernel=Kernel(rank=96))) < 0.3


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        yield 0


class Vast(Dataset):
    def __len__(self):
        return 10**11

    def __getitem__(self, index):
        return torch.zeros(100), 0


def spoilt(value):
    rows = ROWS.copy()
    rows[[37, 90], 3] = value
    return rows


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoilt(np.nan), {}, "row 37"),
        (spoilt(np.inf).reshape(-1, 8, 8), {"features": "hog"}, "row 37"),
        (ROWS, {"features": spoilt(-np.inf)}, "row 37"),
        (ROWS, {"labels": spoilt(np.nan)[:, 3]}, "row 37"),
        (ROWS, {"labels": ["a"] * 199 + [None]}, "row 199"),
        (ROWS, {"labels": LABELS[:7]}, "7 entries.* 200 samples"),
        (ROWS, {"features": ROWS[:7]}, "7 rows.* 200 samples"),
        (ROWS, {"features": lambda batch: batch[0, :5]}, "one row for each sample"),
        (ROWS, {"labels": "digit"}, "names no column"),
        (ROWS[:0], {}, "empty"),
        ([], {}, "empty"),
        (Stream(), {}, "map-style"),
        (iter(ROWS), {}, "map-style"),
        (["some", "text"], {}, "text.*features="),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), {}, "text.*features="),
        ([{"input_ids": [1, 2], "label": 0}] * 2, {}, "token ids.*features="),
        ([torch.ones(2), torch.ones(3)], {}, "ragged.*features="),
        ([torch.ones(2, 4), torch.ones(3, 4)], {}, "ragged.*features="),
        (ROWS, {"solver": "amdm"}, "Did you mean 'admm'"),
        (ROWS, {"features": "pixel"}, "Did you mean 'pixels'"),
        (ROWS, {"kernel": "rbf"}, "gaussian, laplacian, exponential, linear"),
        (ROWS, {"features": "hog"}, "needs images"),
        (ROWS, {"batch_size": 0}, "batch_size .* got 0"),
        (ROWS, {"batch_size": 2.5}, "batch_size .* got 2.5"),
        (ROWS, {"num_replicas": 2, "rank": 2}, "from 0 to 1"),
        (ROWS, {"num_replicas": 2}, "give both"),
        (ROWS, {"device": "nowhere"}, "names no device"),
        (Vast(), {}, "limit is half the memory"),
        (np.zeros(10**6), {"kernel": Kernel(rank=10**6)}, "lower rank"),
    ],
)
def test_bad_input_fails_at_construction(data, options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        seeded_sampler(data, **{"batch_size": 20, **options})


def test_warnings():
    with pytest.warns(UserWarning, match="BatchNorm.*drop_last=True"):
        seeded_sampler(ROWS[:41], 20)
    rng = np.random.default_rng(0)

    class OwnGenerator(list):
        def __getitem__(self, index):
            return rng.random(3)

    with pytest.warns(UserWarning, match="generator of its own"):
        seeded_sampler(OwnGenerator(range(40)), 20)
