"""Sequences in batches under a budget of tokens: python -m examples.token_budget"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from mmdbatch import MMDBatchSampler

WORDS, CLASSES, PADDING = 201, 4, 0


def texts(count: int) -> list[tuple[Tensor, int]]:
    """Make texts of a few words or a few hundred. Each class has words that it uses more."""
    found = []
    for length in torch.empty(count).log_normal_(3, 0.8).ceil().clamp(max=400).long().tolist():
        label = int(torch.randint(CLASSES, ()))
        liking = 1 + 4.0 * (torch.arange(WORDS - 1) % CLASSES == label)
        found.append((1 + torch.multinomial(liking, length, replacement=True), label))
    return found


def pad(samples: list[tuple[Tensor, int]]) -> tuple[Tensor, Tensor]:
    words, labels = zip(*samples, strict=True)
    return pad_sequence(list(words), batch_first=True, padding_value=PADDING), torch.tensor(labels)


def main() -> None:
    torch.manual_seed(0)
    train: Any = texts(4000)
    sampler = MMDBatchSampler(
        train, 256, features="tokens", lengths=lambda sample: len(sample[0]), max_tokens=1024
    )
    loader = DataLoader(train, batch_sampler=sampler, collate_fn=pad)
    model = nn.EmbeddingBag(WORDS, CLASSES, padding_idx=PADDING)
    optimizer, mean_size = torch.optim.Adam(model.parameters(), 0.1), len(train) / len(sampler)
    for _ in range(3):
        for words, labels in loader:
            optimizer.zero_grad()
            # With each batch's own mean, a sample in a small batch would count for more.
            total = nn.functional.cross_entropy(model(words), labels, reduction="sum")
            (total / mean_size).backward()
            optimizer.step()
    words, labels = pad(texts(1000))
    print(sampler)
    print(f"test error {(model(words).argmax(1) != labels).float().mean():.4f}")


if __name__ == "__main__":
    main()
