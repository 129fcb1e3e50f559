"""abICS 2.2.1 in an environment of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from stopwatch import Timer, step_timer
from workloads import Input

# abICS's own pins do not install any more; it runs with these.
_REQUIREMENTS = ["numpy<2", "scipy", "toml", "mpi4py", "mpich", "pymatgen<2025", "qe_tools<2"]


class Peer:
    def __init__(self) -> None:
        default = Path(__file__).resolve().parent.parent / ".venv-abics"
        self._bin = Path(os.environ.get("ABICS_HPC_PEER_ENV", default)).absolute() / "bin"
        self.installed = (self._bin / "abics_sampling").exists() or self._install()
        self.predict_x = _find_predict_x()

    def timer(self, tables: Input, duration: float) -> Timer | None:
        """For a step of two replicas on two ranks; None if abICS cannot run this input here."""
        solver = tables["sampling"]["solver"]
        if not self.installed or (solver["type"] == "aenet" and not self.predict_x):
            return None
        if solver["type"] == "aenet":
            solver = {**solver, "run_scheme": "subprocess", "path": self.predict_x}
        tables = {**tables, "sampling": {**tables["sampling"], "solver": solver}}
        command = [self._bin / "mpiexec", "-n", "2", self._bin / "abics_sampling"]
        return step_timer(command, tables, 32, duration)

    def _install(self) -> bool:
        print(f"Installing abICS 2.2.1 into {self._bin.parent}", flush=True)
        pip = [str(self._bin / "python"), "-m", "pip", "install", "--quiet"]
        commands = [
            [sys.executable, "-m", "venv", str(self._bin.parent)],
            [*pip, *_REQUIREMENTS],
            [*pip, "--no-deps", "abics==2.2.1"],
        ]
        return all(subprocess.run(command).returncode == 0 for command in commands)


def _find_predict_x() -> str | None:
    name = os.environ.get("ABICS_HPC_PREDICT_X")
    if not name:
        return None
    if not (found := shutil.which(name)):
        raise SystemExit(f"ABICS_HPC_PREDICT_X={name} is not an executable.")
    return str(Path(found).absolute())
