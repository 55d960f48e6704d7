import numpy as np
import pytest
import torch
from helpers.batches import gaussian_kernel, kernel_ratio
from helpers.sample_data import blobs, digits
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics.pairwise import laplacian_kernel, linear_kernel, rbf_kernel
from torch.overrides import TorchFunctionMode

from mmdbatch import Kernel, MMDBatchSampler, mmd_ratio, partition
from mmdbatch.diagnostics import unit_points
from mmdbatch.kernel.factors import kernel_factor
from mmdbatch.kernel.functions import gram
from mmdbatch.kernel.product import Product


def cauchy(left, right):
    return 3 / (1 + torch.cdist(left, right).square())


REFERENCES = {
    Kernel(): gaussian_kernel,
    Kernel(bandwidth=15, scale=2): lambda x: rbf_kernel(x, gamma=0.5 / 30**2),
    Kernel("laplacian"): lambda x: laplacian_kernel(x, gamma=1 / np.median(pdist(x, "cityblock"))),
    Kernel("linear"): linear_kernel,
    Kernel("exponential"): lambda x: np.exp(-squareform(pdist(x)) / pdist(x).mean()),
    Kernel(cauchy, bandwidth=20): lambda x: 3 / (1 + squareform(pdist(x / 20, "sqeuclidean"))),
}


def centred(k):
    return k - k.mean(0) - k.mean(1, keepdims=True) + k.mean()


@pytest.mark.parametrize("kernel", REFERENCES, ids=lambda k: getattr(k.name, "__name__", k.name))
def test_kernel_and_ratio_against_scikit_learn(kernel):
    x = digits(1100)[0].reshape(1100, -1)
    expected = REFERENCES[kernel](x)
    if kernel.name != "linear":
        points = unit_points(x, kernel=kernel)
        atol = 2e-3 if kernel.name == "exponential" else 1e-4  # a root magnifies rounding near 0
        assert np.allclose(gram(kernel.name, points, points), expected, atol=atol)
    batches = np.split(np.random.permutation(1100), [50, 300, 301, 700])
    assert mmd_ratio(x, batches, kernel=kernel) == pytest.approx(
        kernel_ratio(expected, batches), 2e-3
    )


@pytest.mark.parametrize("name", ["gaussian", "laplacian", "exponential", "linear"])
@pytest.mark.parametrize("rank", [400, 120])
def test_factor_is_near_the_best_of_its_rank(name, rank):
    points = unit_points(digits(400)[0], kernel=name)
    factor = kernel_factor(name, points, np.arange(400), rank, centre=True).numpy()
    expected = centred(gram(name, points, points).numpy())
    least = np.linalg.norm(np.linalg.eigvalsh(expected)[:-rank])  # Eckart and Young
    error = np.linalg.norm(factor @ factor.T - expected)
    assert error < 2 * least + 1e-3 * np.linalg.norm(expected)


def test_a_function_gives_the_batches_of_the_kernel_that_it_computes(tmp_path):
    def gaussian(left, right):
        return torch.exp(-torch.cdist(left, right).square() / 2)

    x = blobs(2400)[0]
    own, named, other = (
        MMDBatchSampler(x, 40, kernel=Kernel(each, rank=64), cache_dir=tmp_path)
        for each in (gaussian, "gaussian", lambda left, right: left[:, :1] @ right[:, :1].T)
    )
    assert mmd_ratio(x, own) == pytest.approx(mmd_ratio(x, named), rel=0.15)
    assert mmd_ratio(x, other) > 5 * mmd_ratio(x, named)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (torch.cdist, "not a distance"),
        (lambda left, right: right @ left.T, "a row for each point of the first"),
        (lambda left, right: (left @ right.T).numpy(), "returned ndarray"),
        (lambda left, right: (left @ right.T).log(), "not finite"),
    ],
)
def test_a_function_that_is_no_kernel_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        partition(blobs()[0], 8, kernel=Kernel(function))


def test_product_factor_is_the_product_kernel():
    left, right = torch.randn(30, 5), torch.randn(30, 3)
    right /= right.abs().max()
    product = Product.of(left, right.numpy(), 15)
    factor, mix = product.matrix(), np.random.randn(30).astype("f4")
    assert np.allclose(
        product.combination(mix), mix @ product.matrix(np.arange(30)).numpy(), atol=1e-4
    )
    expected = centred(((left @ left.T) * (right @ right.T)).numpy())
    assert np.allclose(factor @ factor.T, expected, atol=1e-4)


def test_shuffling_scores_one_and_a_single_batch_zero():
    x, _ = blobs(200)
    ratios = [mmd_ratio(x, np.random.permutation(200).reshape(-1, 10)) for _ in range(60)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert mmd_ratio(x, [range(200)]) == 0


def test_no_tensor_grows_with_n_squared():
    class Largest(TorchFunctionMode):
        size = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    x, _ = blobs(12000)
    with Largest() as largest:
        found = mmd_ratio(x, partition(x, 100, kernel=Kernel(rank=64)))
    assert found < 0.05 and largest.size < 12000**2 / 50
