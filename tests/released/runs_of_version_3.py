"""The runs whose files are in v3/ and v4/. Each release wrote them by running this as a script."""

import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from helpers.framework_fits import FITS, STEPS
from runs_of_version_2 import X, Y, steps

from mmdbatch import MMDBatchSampler

# The sampler's options, and the step after which its state was saved. A round has two steps.
STATES = {
    "first-pass": ({}, 5),
    "between-rounds": ({}, 28),
    "mid-round": ({}, 27),
    "last-step": ({}, 24),
    "no-features": ({"features": None}, 27),
    "background-plan-pending": ({"background": True}, 30),
    "one-round": ({"rounds": 1}, 27),
}
CHECKPOINT_STEP = 2 * STEPS + 3
CHECKPOINTS = {
    "lightning": f"step={CHECKPOINT_STEP}.ckpt",
    "fabric": "fabric.ckpt",
    "accelerate": ".",
    "transformers": f"checkpoint-{CHECKPOINT_STEP}",
}


def make(**options):
    return MMDBatchSampler(X, 8, labels=Y, keep=0.5, **{"rounds": 4} | options)


def fit(framework, folder):
    return FITS[framework](folder, CHECKPOINT_STEP, keep=0.5, rounds=3)


def write(folder):
    batches = {}
    for name, (options, done) in STATES.items():
        sampler, file, batches[name] = make(**options), io.BytesIO(), []
        for rows in steps(sampler):
            batches[name].append(rows)
            if len(batches[name]) == done:
                torch.save(sampler.state_dict(), file)
        (folder / f"{name}.pt").write_bytes(file.getvalue())
    for framework, checkpoint in CHECKPOINTS.items():
        with tempfile.TemporaryDirectory() as scratch:
            fit(framework, scratch).batches(kill_at=CHECKPOINT_STEP + 2)
            (folder / framework).mkdir()
            source = Path(scratch) / checkpoint
            copy = shutil.copytree if source.is_dir() else shutil.copy
            options = {"dirs_exist_ok": True} if source.is_dir() else {}
            copy(source, folder / framework / checkpoint, **options)
            batches[framework] = fit(framework, scratch).batches()
    (folder / "batches.json").write_text(json.dumps(batches))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
