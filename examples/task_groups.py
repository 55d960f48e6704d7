"""Three tasks with a head each, and one task in each batch: python -m examples.task_groups"""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler

CLASSES = (2, 3, 5)  # of each task


def samples(count: int) -> TensorDataset:
    """Make points, each with a task. A task with k classes asks which of k inputs is largest."""
    points = torch.randn(count, max(CLASSES))
    tasks = torch.multinomial(torch.tensor([0.6, 0.3, 0.1]), count, replacement=True)
    answers = torch.stack([points[:, :k].argmax(1) for k in CLASSES])
    return TensorDataset(points, answers[tasks, torch.arange(count)], tasks)


def main() -> None:
    torch.manual_seed(0)
    train = samples(6000)
    sampler = MMDBatchSampler(train, 64, labels=1, groups=train.tensors[2])
    body = nn.Sequential(nn.Linear(max(CLASSES), 64), nn.ReLU())
    heads = nn.ModuleList(nn.Linear(64, k) for k in CLASSES)
    optimizer = torch.optim.Adam([*body.parameters(), *heads.parameters()], 0.01)
    for _ in range(4):
        for points, labels, tasks in DataLoader(train, batch_sampler=sampler):
            optimizer.zero_grad()
            outputs = heads[tasks[0]](body(points))  # the whole batch has this task
            nn.functional.cross_entropy(outputs, labels).backward()
            optimizer.step()
    points, labels, tasks = samples(3000).tensors
    guesses = torch.stack([head(body(points)).argmax(1) for head in heads])
    print(f"test error {(guesses[tasks, torch.arange(3000)] != labels).float().mean():.4f}")


if __name__ == "__main__":
    main()
