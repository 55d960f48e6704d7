"""The runs whose files are in v2/. Commit 72c0dc2 wrote those, by running this as a script."""

import io
import json
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from helpers.framework_fits import FITS, STEPS

from mmdbatch import MMDBatchSampler

X, Y = (torch.arange(480).reshape(120, 4) * 37 % 101).float(), torch.arange(120) % 3
EPOCHS = 6
# The sampler's options, and the step after which its state was saved. An epoch has eight steps.
STATES = {
    "first pass": ({}, 11),
    "mid-epoch": ({}, 27),
    "last step": ({}, 24),
    "background, before the solve": ({"background": True}, 26),
    "background, solve pending": ({"background": True}, 30),
    "refreshed, mid-epoch": ({"refresh_every": 2}, 43),
}
CHECKPOINT_STEP = 2 * STEPS + 3
CHECKPOINTS = {
    "lightning": f"step={CHECKPOINT_STEP}.ckpt",
    "accelerate": ".",
    "transformers": f"checkpoint-{CHECKPOINT_STEP}",
}


def make(**options):
    return MMDBatchSampler(X, 8, labels=Y, keep=0.5, **{"solver": "sweep"} | options)


def steps(sampler):
    while (epoch := sampler.epoch) < EPOCHS:
        for rows in sampler:
            sampler.observe(4 * torch.sin(X[rows, :3] * (epoch + 1)), Y[rows])
            yield rows


def fit(framework, folder):
    return FITS[framework](folder, CHECKPOINT_STEP, keep=0.5)


def write(folder):
    batches = {}
    for name, (options, done) in STATES.items():
        sampler, file, batches[name] = make(**options), io.BytesIO(), []
        for rows in steps(sampler):
            batches[name].append(rows)
            if len(batches[name]) == done:
                torch.save(sampler.state_dict(), file)
        (folder / f"{name.replace(',', '').replace(' ', '-')}.pt").write_bytes(file.getvalue())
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
