"""python -m train CONFIG.toml [key=value ...]"""

from __future__ import annotations

import argparse
import gc
import os
import sys
from pathlib import Path

import torch.distributed as dist

from mmdbatch.support.ranks import is_first_rank
from mmdbatch.support.storage import Digest

from .config import Config
from .data import Data, load
from .devices import described, training_device
from .loop import train
from .metrics import Record
from .toml_files import build, read_toml

_LOGGED = {
    "epoch": "epoch {:3.0f}",
    "train_loss": "loss {:.4f}",
    "validation_error": "validation error {:6.2%}",
    "test_error": "test error {:6.2%}",
    "mmd_ratio": "MMD ratio {:.3f}",
    "headroom": "headroom {:.2f}",
    "setup_seconds": "set-up {:.1f} s",
    "sampler_seconds": "sampler {:.1f} s",
    "train_seconds": "training {:.1f} s",
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m train", usage=__doc__, allow_abbrev=False)
    parser.add_argument("config", type=Path, help="a TOML file; docs/training.md lists its keys")
    known, overrides = parser.parse_known_args(arguments)
    try:
        config = build(Config, read_toml(known.config, overrides))
        processes = int(os.environ.get("WORLD_SIZE", "1"))
        name = Digest(config.identity(), processes).hex()[:8]
        config.out = config.out or f"runs/{config.dataset}-{config.model}-{config.sampler}-{name}"
        if processes > 1:
            _join_process_group(config)
        device, report = training_device(config.device), _loaded_once(config).report
        if is_first_rank():
            print(*report, f"Training on {described(device)}", sep="\n", flush=True)
        records = train(config, lambda record: print(_line(record), flush=True), progress=True)
    except (ValueError, MemoryError, OSError) as error:
        sys.exit(f"error: {error}")
    if is_first_rank():
        print(f"{len(records)} epochs are done. Results and checkpoint are in {config.out}")
    if dist.is_initialized():
        # gloo's threads end only once nothing holds the group, and can abort an exiting Python.
        gc.collect()
        dist.destroy_process_group()


def _loaded_once(config: Config) -> Data:
    """The first rank of each node does any download, and the others wait for its files."""
    if not dist.is_initialized():
        return load(config)
    leads = os.environ.get("LOCAL_RANK", "0") == "0"
    try:
        if leads:
            load(config)
    finally:
        dist.barrier()
    config.download &= leads  # so that no other rank tries it, if it has failed
    return load(config)


def _join_process_group(config: Config) -> None:
    import torch.distributed.nn  # imported after the group is made, it would hold it for good

    on_gpus = torch.cuda.is_available() and config.device != "cpu"
    if on_gpus:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if on_gpus else "gloo")


def _line(record: Record) -> str:
    return "  ".join(text.format(record[key]) for key, text in _LOGGED.items() if key in record)


if __name__ == "__main__":
    main()
