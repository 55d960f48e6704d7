"""No global setting changes, and no device is touched that was not asked for."""

from types import SimpleNamespace

import pytest
import torch
from helpers.processes import run_python

from mmdbatch.support.messages import progress
from mmdbatch.support.randomness import fixed_randomness
from mmdbatch.support.ranks import exchange_device


def test_a_cpu_sampler_leaves_cuda_and_the_start_method_alone(tmp_path):
    script = """
import os, torch
os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)
calls = []
torch._C._cuda_getDeviceCount = lambda: calls.append(1) or 0
from mmdbatch import Kernel, MMDBatchSampler
x = torch.randn(300, 4)
y = x[:, :3].argmax(1)
sampler = MMDBatchSampler(list(zip(x, y)), 30, keep=0.5, kernel=Kernel(rank=16))
for _ in range(3):
    for rows in sampler:
        sampler.observe(x[rows, :3], y[rows])
torch.multiprocessing.set_start_method("spawn")
print(len(calls))
"""
    assert run_python(["-c", script], tmp_path).stdout == "0\n"


@pytest.mark.parametrize(
    ("backends", "near", "current", "expected"),
    [
        ("cpu:gloo,cuda:nccl", "cpu", 0, "cpu"),
        ("cpu:gloo", "mps", 0, "cpu"),
        ("cuda:nccl", "cuda:3", 0, "cuda:3"),
        ("cuda:nccl", "cpu", 1, "cuda:1"),
        ("cuda:nccl", "cpu", 0, "cuda:2"),
    ],
)
def test_collectives_follow_the_groups_backends(backends, near, current, expected, monkeypatch):
    gpus = SimpleNamespace(current_device=lambda: current, device_count=lambda: 4)
    monkeypatch.setattr("torch.distributed.get_backend_config", lambda: backends)
    monkeypatch.setattr("torch.distributed.get_rank", lambda: 6)
    monkeypatch.setattr("torch.get_device_module", lambda _: gpus)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert exchange_device(torch.device(near)) == torch.device(expected)


def test_the_random_states_of_all_gpus_and_of_mps_are_put_back(monkeypatch):
    states = {"cuda": "the user's", "mps": "the user's"}
    for kind, suffix in (("cuda", "_all"), ("mps", "")):
        for name in ("set_rng_state", "manual_seed"):
            monkeypatch.setattr(
                f"torch.{kind}.{name}{suffix}", lambda new, k=kind: states.update({k: new})
            )
        monkeypatch.setattr(f"torch.{kind}.get_rng_state{suffix}", lambda k=kind: states[k])
    monkeypatch.setattr("torch.cuda.is_initialized", lambda: True)
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: True)
    with fixed_randomness(5):
        assert states == {"cuda": 5, "mps": 5}
    assert set(states.values()) == {"the user's"}


@pytest.mark.parametrize(
    ("terminal", "rank", "shown"), [(True, 0, True), (False, 0, False), (True, 1, False)]
)
def test_progress_bars_are_for_a_terminal_on_the_first_rank(terminal, rank, shown, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setenv("RANK", str(rank))
    assert hasattr(progress([1, 2], "work"), "format_meter") == shown
