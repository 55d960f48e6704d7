"""rank_main.py [--tidy] SCRIPT | -m MODULE [ARGUMENT ...]

Run a program as one rank, and fail if gloo's threads outlive it. A thread that is still freeing a
collective's tensors aborts an exiting Python, but too rarely for an exit code to show the fault.
`--tidy` frees the process group for a program that does not.
"""

import gc
import os
import runpy
import sys
import time
from contextlib import suppress
from pathlib import Path

import torch.distributed as dist


def gloo_threads():
    names = []
    for task in Path("/proc/self/task").glob("*"):  # only Linux lists them
        with suppress(OSError):  # it has just ended
            names.append((task / "comm").read_text().strip())
    return [name for name in names if "gloo" in name]


def run(arguments):
    """Return the program's variables, which would live until Python exits."""
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        return runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    sys.argv = arguments
    # Not run_path, which returns a copy: libraries hold on to the module that has the originals.
    script, variables = Path(sys.argv[0]), {"__name__": "__main__", "__file__": sys.argv[0]}
    exec(compile(script.read_bytes(), script, "exec"), variables)
    return variables


def main(arguments):
    if arguments[0] == "--tidy":
        import torch.distributed.nn  # noqa: F401  (imported later, it holds the group for good)

        run(arguments[1:]).clear()
        gc.collect()
        if dist.is_initialized():
            dist.destroy_process_group()
    else:
        variables = run(arguments)  # noqa: F841  (they must live on)
    deadline = time.monotonic() + 120  # a joined thread stays listed for a moment
    while "TORCHELASTIC_RUN_ID" in os.environ and (left := gloo_threads()):
        assert time.monotonic() < deadline, f"Something still holds the process group: {left}"
        time.sleep(0.01)


if __name__ == "__main__":
    main(sys.argv[1:])
