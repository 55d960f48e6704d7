import io
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel

ROOT = Path(__file__).parents[1]
HANGS_AFTER = 3600  # seconds, for work of under a minute, so that no slow machine reaches it


@cache
def _digits():
    return load_digits()


def digits(n=320):
    """Images of 8×8 values from 0 to 16, and their classes."""
    return _digits().images[:n].copy(), _digits().target[:n].copy()


def blobs(n=120, classes=3, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=n)
    return rng.normal(size=(classes, 4))[labels] * 2 + rng.normal(size=(n, 4)), labels


def gaussian_kernel(x):
    x = np.asarray(x, float).reshape(len(x), -1)
    squared = pdist(x, "sqeuclidean")
    return rbf_kernel(x, gamma=0.5 / np.median(squared[squared > 0]))


def kernel_ratio(kernel, batches):
    """The MMD ratio from its definition, with nothing from the package."""
    n = len(kernel)
    centred = kernel - kernel.mean(0) - kernel.mean(1, keepdims=True) + kernel.mean()
    batches = list(batches)
    found = sum(centred[np.ix_(batch, batch)].sum() / len(batch) for batch in batches)
    return found / sum(np.trace(centred) / n * (n - len(batch)) / (n - 1) for batch in batches)


def ratio(x, batches):
    return kernel_ratio(gaussian_kernel(x), batches)


def flat(batches):
    return [index for batch in batches for index in batch]


def as_sets(batches):
    return {frozenset(batch) for batch in batches}


def code_block(page, heading=""):
    """The first Python block after a heading."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.search(r"```python\n(.*?)```", text[text.index(heading) :], re.DOTALL)[1]


def run_python(arguments, cwd, processes=1, check=True, path=ROOT, tidy=True):
    """With `tidy=False`, a program on several processes must free its process group itself."""
    environment = {
        **os.environ,
        "PYTHONPATH": str(path),
        "OMP_NUM_THREADS": "1",
        "CUDA_VISIBLE_DEVICES": "",
        "ACCELERATE_USE_CPU": "true",
        "HF_HUB_OFFLINE": "1",
        "MASTER_ADDR": "127.0.0.1",
    }
    launcher = []
    if processes > 1:
        launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
        # The launcher takes a free port itself. One that we found could be gone by then.
        launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        launcher += [str(ROOT / "tests" / "one_rank.py"), *["--tidy"] * tidy]
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, *launcher, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=HANGS_AFTER
    )
    assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


def write_mnist(root, images, labels, held_out=0):
    """Files that torchvision reads as MNIST. With none `held_out`, both splits are the same."""
    raw = root / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for split, rows in (("train", slice(held_out, None)), ("t10k", slice(held_out or None))):
        for name, array in (("images-idx3", images[rows]), ("labels-idx1", labels[rows])):
            header = np.array([0x800 + array.ndim, *array.shape], ">i4").tobytes()
            (raw / f"{split}-{name}-ubyte").write_bytes(header + array.astype(np.uint8).tobytes())


def digits_as_mnist(root):
    images, labels = digits(1792)
    enlarged = np.pad(np.kron(images * 15, np.ones((3, 3))), [(0, 0), (2, 2), (2, 2)])
    write_mnist(root, enlarged, labels, held_out=256)


def tiny_encoder(folder):
    """Saves an untrained BERT of three layers, and a tokenizer for the words w0 to w199."""
    import transformers as tf
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = Tokenizer(models.WordLevel({f"w{k}": k for k in range(200)}, "w0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    fast = tf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="w0", model_max_length=64)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    config = tf.BertConfig(vocab_size=200, num_hidden_layers=3, initializer_range=0.1, **sizes)
    for each in (fast, tf.BertModel(config)):
        each.save_pretrained(folder)
    return str(folder)


def write_requests(path, n):
    """Lines of a class, a tab and up to 30 words. Each of the three classes has its own words."""
    labels, lengths = np.arange(n) % 3, np.random.geometric(0.15, n).clip(max=30)
    words = (1 + 5 * c + np.random.randint(5, size=k) for c, k in zip(labels, lengths, strict=True))
    texts = (" ".join(f"w{word}" for word in each) for each in words)
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(f"{c}\t{text}\n" for c, text in zip(labels, texts, strict=True)))
    return str(path)


def table_of(sampler):
    """Each sample's residual and then its score, under the loss that the sampler goes by."""
    state = sampler.state_dict()
    part = next(each for each in state["ledger"]["parts"] if each["name"] == state["loss"])
    scores = part.get("scores", state["ledger"]["tables"]["scores"])
    return torch.column_stack([part["residuals"].float(), scores])


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def children():
    lists = Path("/proc/self/task").glob("*/children")
    return {int(child) for each in lists for child in each.read_text().split()}
