"""Draw the MNIST images that the sampler favours most, and those that it favours least."""

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from mmdbatch import MMDBatchSampler

EPOCHS, SHOWN = 6, 3  # images of each digit, at each end


def main(path: str = "favoured.png") -> torch.Tensor:
    """Returns the rows that it has drawn: the most favoured of each digit, and then the least."""
    torch.manual_seed(0)
    dataset = datasets.MNIST("data", download=True, transform=transforms.ToTensor())
    sampler = MMDBatchSampler(dataset, 128, keep=0.5, rounds=4, features=None)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10))
    optimizer = torch.optim.AdamW(model.parameters(), 0.003)
    for _ in range(EPOCHS):
        for images, labels in DataLoader(dataset, batch_sampler=sampler):
            outputs = model(images)
            sampler.observe(outputs, labels)
            optimizer.zero_grad()
            nn.functional.cross_entropy(outputs, labels).backward()
            optimizer.step()

    scores = sampler.scores
    seen = (~scores.isnan()).nonzero()[:, 0]
    falling = seen[scores[seen].argsort(descending=True)]
    by_digit = [falling[dataset.targets[falling] == digit] for digit in range(10)]
    most = torch.stack([rows[:SHOWN] for rows in by_digit], 1)
    least = torch.stack([rows[-SHOWN:] for rows in by_digit], 1)

    figure = Figure((9, 1.8), layout="constrained")
    ends = {"Most favoured": most, "Least favoured": least}
    panels = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    for axes, (title, rows) in zip(panels, ends.items(), strict=True):
        axes.imshow(dataset.data[rows].transpose(1, 2).reshape(28 * SHOWN, -1), cmap="gray_r")
        axes.set_title(f"{title} (mean score {scores[rows].mean():.2f})")
        axes.set_axis_off()
    figure.savefig(path, dpi=100)
    return torch.stack([most, least])


if __name__ == "__main__":
    main()
