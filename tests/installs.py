"""The two ways in which a user installs, each into a clean environment outside the checkout."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def install_wheel(folder):
    """With the locked dependencies. Returns a function that runs a command of the new environment."""
    _call("uv", "build", "--wheel", "--out-dir", folder, ROOT)
    return _install(folder, *folder.glob("*.whl"), "--constraint", ROOT / "requirements" / "runtime.lock")


def install_git_url(folder):
    """The same for the last commit, with the oldest dependencies."""
    oldest = ("--resolution", "lowest-direct", "--requirements", ROOT / "pyproject.toml")
    return _install(folder, f"git+{ROOT.as_uri()}", *oldest)


def _install(folder, *arguments):
    _call("uv", "venv", "--python", sys.executable, folder / "env")
    _call("uv", "pip", "install", "--python", folder / "env" / "bin" / "python", *arguments)
    unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "VIRTUAL_ENV")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    testbed = [f"{env['ABICS_HPC_TESTBED']}/bin"] if "ABICS_HPC_TESTBED" in env else []
    env["PATH"] = os.pathsep.join([str(folder / "env" / "bin"), *testbed, os.defpath])
    return lambda *words, cwd=folder: _call(*words, cwd=cwd, env=env)


def _call(*words, cwd=None, env=None):
    done = subprocess.run(list(map(str, words)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
