import numpy as np
import pytest
import torch
from helpers.batches import flat, gaussian_kernel, kernel_ratio, ratio
from helpers.sample_data import digits
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

from mmdbatch import Kernel, MMDBatchSampler, partition
from mmdbatch.kernel.probe import RIDGE, probe_logits

APPROXIMATE = Kernel(rank=400)  # the probe serves problems too large for an exact kernel


def test_probe_matches_scikit_learn():
    x, labels = digits(500)
    x = x.reshape(500, -1)
    logits = probe_logits(torch.tensor(x).double(), torch.eye(10).double()[labels], iterations=500)
    other = LogisticRegression(C=1 / (RIDGE * x.var(0).sum()), tol=1e-8, max_iter=5000)
    assert logits.softmax(1).numpy() == pytest.approx(
        other.fit(x, labels).predict_proba(x), abs=0.01
    )


@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
def test_probe_lowers_the_gradient_noise_of_another_model(monkeypatch):
    x, labels = digits(1500)
    x = x.reshape(1500, -1) / x.max()
    model = MLPClassifier(64, max_iter=60, random_state=0).fit(x, labels)
    delta = model.predict_proba(x) - np.eye(10)[labels]
    kernel = gaussian_kernel(x) * (delta @ delta.T)
    probed = partition(x, 100, labels=labels, kernel=APPROXIMATE)
    monkeypatch.setattr("mmdbatch.kernel.geometry.MOST_TARGETS", 0)
    by_class = partition(x, 100, labels=labels, kernel=APPROXIMATE)
    assert kernel_ratio(kernel, probed) < 0.9 * kernel_ratio(kernel, by_class)
    assert ratio(x, probed) < 0.4


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "linear"])
@pytest.mark.parametrize("scale", [0, 1, 1e20])
def test_awkward_data_keeps_the_promises(kernel, scale):
    x = digits(700)[0].astype(float) * scale
    labels = np.repeat([0, 1, 2, 3], [650, 40, 9, 1])
    with torch.inference_mode(), torch.autocast("cpu"):
        batches = list(MMDBatchSampler(x, 50, labels=labels, kernel=Kernel(kernel, rank=32)))
    assert sorted(flat(batches)) == list(range(700))
    for batch in batches:
        assert (abs(np.bincount(labels[batch], minlength=4) - np.bincount(labels) / 14) < 1).all()
