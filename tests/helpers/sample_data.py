"""Small data sets, and files that hold them."""

from functools import cache

import numpy as np
from sklearn.datasets import load_digits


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
