"""Programs in processes of their own: in a new interpreter, or forked from one that is kept."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from multiprocessing.connection import wait
from pathlib import Path

import torch
import torch.distributed as dist

from helpers import rank_main
from helpers.checkout import ROOT

HANGS_AFTER = 3600  # seconds, for work of under a minute, so that no slow machine reaches it
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "CUDA_VISIBLE_DEVICES": "",
    "ACCELERATE_USE_CPU": "true",
    "HF_HUB_OFFLINE": "1",
    "MASTER_ADDR": "127.0.0.1",
    **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
}


def run_python(arguments, cwd, processes=1, check=True, path=ROOT):
    """In a new interpreter. Several processes start by torchrun, and must free their group."""
    launcher = []
    if processes > 1:
        launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
        # The launcher takes a free port itself. One that we found could be gone by then.
        launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        launcher += [rank_main.__file__]
    command = [sys.executable, *launcher, *map(str, arguments)]
    environment = os.environ | _ENVIRONMENT | {"PYTHONPATH": str(path)}
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=HANGS_AFTER
    )
    return _checked(done, check)


def run_forked(arguments, cwd, processes=1, check=True, tidy=True):
    """The same, in forks of a server that has imported the frameworks, which takes seconds.

    Several processes get the variables and the store that torchrun gives. With `tidy=False`, the
    program must free its process group itself.
    """
    context, variables = multiprocessing.get_context("forkserver"), dict(_ENVIRONMENT)
    if processes > 1:
        store = dist.TCPStore("127.0.0.1", 0, is_master=True)
        variables |= {"MASTER_PORT": store.port, "TORCHELASTIC_USE_AGENT_STORE": True}
        variables |= {"WORLD_SIZE": processes, "LOCAL_WORLD_SIZE": processes, "GROUP_RANK": 0}
        variables |= {"TORCHELASTIC_RUN_ID": "test", "TORCHELASTIC_RESTART_COUNT": 0}
    arguments = ["--tidy"] * tidy + list(map(str, arguments))
    with tempfile.TemporaryDirectory() as folder:
        logs, running = [Path(folder, name) for name in ("out", "err")], {}
        for rank in range(processes):
            own = variables | ({"RANK": rank, "LOCAL_RANK": rank} if processes > 1 else {})
            (child := context.Process(target=_in_a_fork, args=(arguments, cwd, own, logs))).start()
            running[child.sentinel] = child
        code = 0
        while running and not code:
            ended = wait(running, HANGS_AFTER)
            for child in map(running.pop, ended):
                child.join()
                code = code or child.exitcode
            code = code if ended else "a hang"
        for child in running.values():  # as torchrun does once a rank has failed
            child.kill()
            child.join()
        done = subprocess.CompletedProcess(arguments, code, *(log.read_text() for log in logs))
    return _checked(done, check)


def _in_a_fork(arguments, cwd, variables, logs):
    os.chdir(cwd)
    os.environ.update({name: str(value) for name, value in variables.items()})
    for number, log in enumerate(logs, 1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    multiprocessing.set_start_method(None, force=True)  # a loader's workers get the default again
    torch.set_num_threads(1)
    rank_main.main(arguments)


def _checked(done, check):
    assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


def children():
    lists = Path("/proc/self/task").glob("*/children")
    return {int(child) for each in lists for child in each.read_text().split()}
