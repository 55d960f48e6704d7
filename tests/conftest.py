import multiprocessing
import os
import random

import numpy as np
import pytest
import torch
from hypothesis import settings

from mmdbatch.support.threads import wait_for_jobs

os.environ["HF_HUB_OFFLINE"] = "1"
if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"
if "forkserver" in multiprocessing.get_all_start_methods():
    # For `run_forked`, and for a loader's workers from Python 3.14 on. Missing ones are skipped.
    frameworks = ["lightning", "transformers.trainer", "torchdata.stateful_dataloader"]
    multiprocessing.set_forkserver_preload(["mmdbatch.integrations", "pytest", *frameworks])
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def three_threads():
    """With one, a solve starts no threads of its own."""
    wait_for_jobs()  # a plan that a test left running could put back the count of its own time
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    wait_for_jobs()
    torch.set_num_threads(before)


@pytest.fixture(autouse=True)
def _seeded():
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)
