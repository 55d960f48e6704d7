"""The models."""

from __future__ import annotations

import math
from pathlib import Path

import torch
from torch import Tensor, nn

# The width of each convolution, and its stride.
_CONVOLUTIONS = {
    "cnn-small": [(16, 2), (32, 2), (64, 2)],
    "cnn-medium": [(32, 2), (64, 1), (128, 2), (128, 2)],
    "cnn-large": [(32, 1), (64, 2), (64, 1), (128, 2), (128, 1), (256, 2)],
}
# Each channel's mean and standard deviation, for pixels from 0 to 1.
_MOMENTS = {
    "imagenet": [[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]],
    "mnist": [[0.1307], [0.3081]],
}


class Network(nn.Module):
    """A body that embeds each sample, and a linear head."""

    def __init__(self, body: nn.Module, width: int, n_outputs: int) -> None:
        super().__init__()
        self.body, self.dropout, self.head = body, nn.Dropout(0.0), nn.Linear(width, n_outputs)

    def embed(self, inputs: Tensor) -> Tensor:
        return self.body(inputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.dropout(self.embed(inputs)))


class Classifier(Network):
    """Takes uint8 images. By default, grey ones are scaled to [0, 1] and colour ones to [−1, 1]."""

    moments: Tensor | None

    def __init__(self, body: nn.Module, width: int, n_outputs: int) -> None:
        super().__init__(body, width, n_outputs)
        self.register_buffer("moments", None, persistent=False)

    def normalize(self, name: str, channels: int) -> None:
        """Scale the images by the mean and spread of the set that has this name."""
        if name == "none":
            return
        if len(_MOMENTS[name][0]) != channels:
            raise ValueError(
                f"normalize={name} is for {len(_MOMENTS[name][0])} channels, but the images have "
                f"{channels}. Set normalize=none"
            )
        self.moments = 255 * torch.tensor(_MOMENTS[name])[..., None, None]

    def embed(self, inputs: Tensor) -> Tensor:
        if self.moments is not None:
            return self.body((inputs - self.moments[0]) / self.moments[1])
        return self.body(inputs / 255 if inputs.shape[1] == 1 else inputs / 127.5 - 1)


class _CharacterModel(Network):
    """Predicts each next character. Its outputs are samples × characters × places."""

    def __init__(self, alphabet: int) -> None:
        super().__init__(nn.Embedding(alphabet, 32), 96, alphabet)
        self.lstm, self.norm = nn.LSTM(32, 96, batch_first=True), nn.LayerNorm(96)

    def _states(self, inputs: Tensor) -> Tensor:
        return self.norm(self.lstm(self.body(inputs))[0])

    def embed(self, inputs: Tensor) -> Tensor:
        return self._states(inputs).mean(1)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.dropout(self._states(inputs))).mT


def make_model(name: str, shape: tuple[int, ...], n_outputs: int, vocabulary: int = 0) -> Network:
    if name == "table-mlp":
        return Network(nn.Sequential(*_dense(shape[0], 256), *_dense(256, 256)), 256, n_outputs)
    if name == "bag-of-words":
        words = nn.EmbeddingBag(vocabulary, 64, padding_idx=0)
        return Network(nn.Sequential(words, *_dense(64, 256)), 256, n_outputs)
    if name == "lstm":
        return _CharacterModel(vocabulary)
    return _image_model(name, shape, n_outputs)


def load_pretrained(model: Network, source: str) -> None:
    """The body's weights, from a safetensors file or from a repository of the Hugging Face Hub."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors import SafetensorError
        from safetensors.torch import load_file
    except ImportError as error:
        raise ValueError("pretrained= needs: pip install huggingface_hub safetensors") from error
    try:
        own = Path(source).expanduser()
        is_file = own.suffix == ".safetensors"
        weights = load_file(own if is_file else hf_hub_download(source, "model.safetensors"))
        model.body.load_state_dict({k: v for k, v in weights.items() if not k.startswith("fc.")})
    except (OSError, RuntimeError, SafetensorError) as error:
        raise ValueError(
            f"pretrained={source} gives no weights of a ResNet-18 for these images: "
            f"{str(error)[:300]}. Name a .safetensors file, or one like timm/resnet18.a1_in1k"
        ) from error


def _dense(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Linear(inputs, outputs), nn.LayerNorm(outputs), nn.ReLU()]


def _image_model(name: str, shape: tuple[int, ...], n_classes: int) -> Classifier:
    channels, height, width = shape
    if name == "mlp":
        body = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), 256), nn.ReLU())
        return Classifier(body, 256, n_classes)
    if name == "cnn":
        flat = 32 * math.ceil(height / 4) * math.ceil(width / 4)
        layers = [*_block(channels, 16, 2), *_block(16, 32, 2), nn.Flatten(), nn.Linear(flat, 64)]
        return Classifier(nn.Sequential(*layers, nn.ReLU()), 64, n_classes)
    if name in _CONVOLUTIONS:
        return Classifier(_convolutional(_CONVOLUTIONS[name], shape), 128, n_classes)
    from torchvision.models import resnet18

    net = resnet18()
    net.fc = nn.Identity()
    if name == "resnet18-cifar":
        net.conv1, net.maxpool = nn.Conv2d(channels, 64, 3, 1, 1, bias=False), nn.Identity()
    elif channels != 3:
        net.conv1 = nn.Conv2d(channels, 64, 7, 2, 3, bias=False)
    for part in net.modules():
        if type(part) is nn.Conv2d and part.kernel_size == (3, 3):
            part.__class__ = _Conv3x3
    net.to(memory_format=torch.channels_last)  # a sixth quicker on a CPU
    return Classifier(net, 512, n_classes)


def _block(inputs: int, outputs: int, stride: int) -> list[nn.Module]:
    return [
        nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(),
    ]


def _convolutional(plan: list[tuple[int, int]], shape: tuple[int, ...]) -> nn.Module:
    (channels, height, width), layers = shape, []
    for outputs, stride in plan:
        layers += _block(channels, outputs, stride)
        channels, height, width = outputs, -(-height // stride), -(-width // stride)
    dense = nn.Linear(channels * height * width, 128, bias=False)
    body = nn.Sequential(*layers, nn.Flatten(), dense, nn.BatchNorm1d(128), nn.ReLU())
    return body.to(memory_format=torch.channels_last)


class _Conv3x3(nn.Conv2d):
    """The same function, as one matrix product on maps of up to 2×2.

    There most taps meet only padding. Skipping them halves a CPU's time for ResNet-18 on 32×32.
    """

    def forward(self, maps: Tensor) -> Tensor:
        count, _, height, width = maps.shape
        if max(height, width) > 2 or not maps.is_cpu:
            return super().forward(maps)
        rows, columns = range(0, height, self.stride[0]), range(0, width, self.stride[1])
        weight = self.weight.permute(0, 2, 3, 1)
        taps = [
            weight[:, 1 - i : 1 - i + height, 1 - j : 1 - j + width] for i in rows for j in columns
        ]
        product = maps.permute(0, 2, 3, 1).flatten(1) @ torch.cat(taps).flatten(1).T
        return product.view(count, len(rows), len(columns), -1).permute(0, 3, 1, 2)
