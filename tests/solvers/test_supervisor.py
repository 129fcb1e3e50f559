"""What a spawned rank runs, here without MPI. test_sampling.py has it inside MPI jobs."""

import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from abics_hpc.solvers.schemes import supervisor
from tests.solvers.helpers import folder, script, wait_until


@contextmanager
def rank(mailbox, directory, *command):
    with subprocess.Popen(supervisor.command_line(mailbox, directory, "log", list(command))) as process:
        try:
            yield process
        finally:
            process.kill()


def status(mailbox, process):
    wait_until(lambda: list(mailbox.glob("status.*")) or process.poll() is not None)
    assert process.poll() is None, "the launcher would now end the whole job"
    return int(next(mailbox.glob("status.*")).suffix[1:])


def test_a_warning_while_python_starts_spares_the_rank_but_not_a_solver(workdir, monkeypatch):
    body = f'touch starting; until [ -e signalled ]; do sleep 0.01; done; exec "{sys.executable}" "$@"'
    monkeypatch.setattr(sys, "executable", script("slow python", body))
    mailbox = folder(workdir / "mailbox", {})
    with rank(mailbox, workdir, "/bin/sh", "-c", "kill -USR1 $$") as process:
        wait_until(Path("starting").exists)
        process.send_signal(signal.SIGUSR1)
        Path("signalled").touch()
        assert status(mailbox, process) == -signal.SIGUSR1


def test_a_rank_that_starts_after_its_parent_gave_up_runs_nothing(workdir):
    mailbox = folder(workdir / "mailbox", {supervisor.STOP: ""})
    with rank(mailbox, workdir / "moved away", "touch", str(workdir / "ran")) as process:
        assert status(mailbox, process) != 0
    assert not Path("ran").exists()
