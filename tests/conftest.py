import multiprocessing
import os
import random

import numpy as np
import pytest
import torch
from hypothesis import settings

os.environ["HF_HUB_OFFLINE"] = "1"
if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"
if "forkserver" in multiprocessing.get_all_start_methods():  # the default from Python 3.14 on
    # Or each of a loader's workers would take seconds to import them.
    multiprocessing.set_forkserver_preload(["mmdbatch", "torchdata.stateful_dataloader"])
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)
