"""An experiment's directory: raw results that survive a kill, a table, and plots."""

from __future__ import annotations

import json
import multiprocessing
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mmdbatch.support.storage import Digest, atomic_write, check_version

RESULT_VERSION = 1


class Store:
    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def place(self, settings: dict[str, Any]) -> Path:
        """Named by the settings, so that a changed config never meets an old result."""
        return self.directory / "raw" / Digest(json.dumps(settings, sort_keys=True)).hex()[:16]

    def remember(self, settings: dict[str, Any], compute: Callable[[], Any]) -> Any:
        path = self.place(settings).with_suffix(".json")
        if not path.exists():
            print("running", json.dumps(settings), flush=True)
            result = {"version": RESULT_VERSION, "settings": settings, "result": compute()}
            with atomic_write(path) as file:
                file.write(json.dumps(result).encode())
        stored = json.loads(path.read_text())
        check_version(stored.get("version"), RESULT_VERSION, "an experiment's result")
        return stored["result"]

    def write_table(self, *parts: str) -> None:
        text = "\n\n".join(parts) + "\n"
        with atomic_write(self.directory / "table.md") as file:
            file.write(text.encode())
        print(text)

    def write_plot(self, figure: Figure, name: str = "plot") -> None:
        with atomic_write(self.directory / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=100)
        print(f"Saved {self.directory / name}.png")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, in which names from a config stay plain text."""

    def line(cells: Iterable[Any]) -> str:
        texts = (re.sub(r"([\\|<>*_`\[\]])", r"\\\1", " ".join(str(c).split())) for c in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join(map(line, [header, ["---"] * len(header), *rows]))


def spread(values: Sequence[float], digits: int) -> str:
    """Mean ± sample standard deviation."""
    deviation = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{deviation}"


def panels(count: int, columns: int, title: str = "") -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((max(4.2 * columns, 6), 3.2 * rows + 0.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for each in axes:
        each.grid(alpha=0.25)
    return figure, axes


def fresh_processes(
    count: int, initializer: Callable[[], None] | None = None
) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), initializer)
