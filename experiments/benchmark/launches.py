"""What some work asks of a CUDA device, as torch's profiler sees it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile


class Traffic(NamedTuple):
    launches: int  # kernels and copies
    waits: int  # of the host for the device


def traffic_of(work: Callable[[], object]) -> Traffic:
    torch.cuda.synchronize()
    with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA]) as profiler:
        work()
    events = profiler.events()
    # The profiler itself waits for the whole device, which the sampler never does.
    waits = sum(each.name.endswith(("StreamSynchronize", "EventSynchronize")) for each in events)
    return Traffic(sum(each.device_type == DeviceType.CUDA for each in events), waits)
