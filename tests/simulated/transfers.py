"""Count the transfers to and from the simulated device. The benchmark runs this as a script."""

import json

import device
import torch

from mmdbatch import MMDBatchSampler


def transfers(n=20_000, batch_size=128):
    """For each stage, how often the host waits for the device, and how often it uploads."""
    x = torch.randn(n, 32, generator=torch.Generator().manual_seed(0))
    y, counts = x[:, :10].argmax(1), {}

    def count(stage, work):
        device.COUNTS.clear()
        result = work()
        counts[stage] = [device.COUNTS["waits"], device.COUNTS["uploads"]]
        return result

    def set_up():
        sampler = MMDBatchSampler(x, batch_size, labels=y, device="sim")
        return sampler, list(sampler)

    sampler, _ = count("set-up and the first solve", set_up)
    steps = [
        (x[rows, :10].to("sim"), y[rows].to("sim"))
        for rows in count("a solve", lambda: list(sampler))
    ]
    count("an epoch of observe()", lambda: [sampler.observe(*step) for step in steps])
    count("a solve after it", lambda: list(sampler))
    return counts


if __name__ == "__main__":
    print(json.dumps(transfers()))
