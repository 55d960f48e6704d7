"""Count the transfers to and from the simulated device. The benchmark runs this as a script."""

import json
from contextlib import contextmanager
from unittest.mock import patch

import device
import torch

from mmdbatch import MMDBatchSampler
from mmdbatch.solvers.engine import Backend, backends


@contextmanager
def kernel_stand_in(run=None):
    """The C waves in the place of the Triton kernel, whose interpreter is too slow for a round."""
    stock, run = backends.load, run or backends.load("C").run

    def launch(task):
        """It is counted as the kernel is: uploads, a launch, a join of the results and a wait."""
        device.COUNTS.update(uploads=7, waits=1)
        device.VOLUME.update(launches=2, bytes=task.stripes.rows.size + 4 * len(task.stripes.rows))
        return run(task._make([*map(device.on_host, task[:3]), *task[3:]]))

    def load(name):
        return Backend(name, launch, on_host=False) if name == "Triton" else stock(name)

    backends._tried.cache_clear()
    with (
        patch.dict(backends.PREFERRED, sim=backends.PREFERRED["cuda"]),
        patch.multiple(backends, load=load, _refused=set()),
    ):
        yield


@kernel_stand_in()
def transfers(n=20_000, batch_size=128, classes=10, **settings):
    """For each stage: waits for the device, uploads, bytes fetched a sample, and launches."""
    x = torch.randn(n, max(32, classes), generator=torch.Generator().manual_seed(0))
    y, counts = x[:, :classes].argmax(1), {}
    logits, targets = x[:, :classes].to("sim"), y.to("sim")

    def count(stage, work):
        device.COUNTS.clear()
        device.VOLUME.clear()
        result = work()
        volume = [round(device.VOLUME["bytes"] / n), device.VOLUME["launches"]]
        counts[stage] = [device.COUNTS["waits"], device.COUNTS["uploads"], *volume]
        return result

    def set_up():
        sampler = MMDBatchSampler(x, batch_size, labels=y, device="sim", **settings)
        return sampler, list(sampler)

    def train(sampler):
        for rows in sampler:
            sampler.observe(logits[rows], targets[rows])

    sampler, _ = count("set-up and the first epoch", set_up)
    if sampler.keep == 1:
        list(sampler)  # past the one search for neighbours, which tells whether labels are noise
        count("an epoch without feedback", lambda: list(sampler))
    for _ in range(3 if sampler.keep < 1 else 1):
        train(sampler)
    count("an epoch with feedback", lambda: train(sampler))
    return counts


if __name__ == "__main__":
    rounds = {f"rounds: {stage}": each for stage, each in transfers(keep=0.5, rounds=4).items()}
    print(json.dumps(transfers() | rounds))
