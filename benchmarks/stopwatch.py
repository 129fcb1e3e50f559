"""Timing whole commands from outside, as a user would."""

import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import toml
from workloads import Input

_TIMEOUT = 600  # seconds

Timer = Callable[[], float]  # measures the seconds per step once


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    structure_files: int
    entries: int  # files and folders


def run(command: Sequence[str | Path], tables: Input, nsteps: int) -> Run:
    """Run `command input.toml` in a fresh directory."""
    with tempfile.TemporaryDirectory(prefix="abics-hpc-bench-") as name:
        folder = Path(name)
        text = toml.dumps({**tables, "sampling": {**tables["sampling"], "nsteps": nsteps}})
        (folder / "input.toml").write_text(text)
        with (folder / "console").open("w") as console:
            began = time.perf_counter()
            process = subprocess.Popen(
                [*command, "input.toml"],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
                start_new_session=True,
            )
            peak_bytes = _wait(process)
            seconds = time.perf_counter() - began
        if process.returncode or not (folder / "energy.dat").exists():
            tail = (folder / "console").read_text()[-2000:]
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{tail}")
        counts = (len(list(folder.glob(pattern))) for pattern in ("*/structure*.vasp", "**/*"))
        return Run(seconds, peak_bytes, *counts)


def step_timer(command: Sequence[str | Path], tables: Input, first: int, duration: float) -> Timer:
    """Find a run that takes about `duration` more than one of `first` steps. The timer subtracts the two."""
    shortest = min(run(command, tables, first).seconds for _ in range(3))
    nsteps = first * 8
    while (extra := run(command, tables, nsteps).seconds - shortest) < 0.6 * duration:
        nsteps = first * round(nsteps / first * duration / max(extra, duration / 20))
    return lambda: (run(command, tables, nsteps).seconds - shortest) / (nsteps - first)


def in_turns(rounds: int, *timers: Timer) -> np.ndarray:
    """(timers, rounds). A shared host changes speed within seconds, so compare within a round."""
    return np.array([[timer() for timer in timers] for _ in range(rounds)]).T


def _wait(process: subprocess.Popen[bytes]) -> int:
    """Return the peak resident memory in bytes. The process's children do not outlive an interruption."""
    timer = threading.Timer(_TIMEOUT, os.killpg, (process.pid, signal.SIGKILL))
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    except KeyboardInterrupt:
        os.killpg(process.pid, signal.SIGTERM)
        raise
    finally:
        timer.cancel()
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_maxrss * 1024
