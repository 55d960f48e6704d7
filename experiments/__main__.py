"""python -m experiments NAME [key=value ...] [--out DIR]"""

from __future__ import annotations

import argparse
import importlib
import sys
from pathlib import Path
from types import ModuleType

from mmdbatch.support.arguments import check_name
from train.toml_files import build, read_toml

from .store import Store

CONFIGS = Path(__file__).parent / "configs"
KINDS = {
    "budgets": "studies.budgets",
    "race": "studies.race",
    "fine-tuning": "studies.fine_tuning",
    "photo": "studies.photo",
    "idea": "studies.idea",
    "training": "studies.training_curves",
    "variance": "studies.gradient_variance",
    "benchmark": "benchmark.suites",
    "device": "benchmark.device_check",
    "convergence": "papers.admm_convergence",
    "quadratics": "papers.grouped_quadratics",
    "rivals": "papers.rival_solvers",
}


def module_for(kind: object) -> ModuleType:
    return importlib.import_module(f"experiments.{KINDS[check_name('kind', kind, KINDS)]}")


def main(arguments: list[str] | None = None) -> None:
    names = sorted(path.stem for path in CONFIGS.glob("*.toml"))
    parser = argparse.ArgumentParser(
        prog="python -m experiments", usage=__doc__, allow_abbrev=False
    )
    parser.add_argument("name", help=f"a TOML file, or one of: {', '.join(names)}")
    parser.add_argument("--out", type=Path, help="where results go (default: runs/NAME)")
    known, overrides = parser.parse_known_args(arguments)
    try:
        path = Path(known.name)
        if path.suffix.lower() != ".toml":
            path = CONFIGS / f"{check_name('experiment', known.name, names)}.toml"
        values = read_toml(path, overrides)
        module = module_for(values.pop("kind", None))
        module.run(build(module.Settings, values), Store(known.out or Path("runs") / path.stem))
    except (ValueError, MemoryError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
