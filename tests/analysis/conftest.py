import os
import shutil

import pytest

from tests.analysis.runs import RING, RING_MODELS, sample


@pytest.fixture(scope="session")
def ring_models_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "ring_models.py").write_text(RING_MODELS)
    return folder


@pytest.fixture
def ring_models(ring_models_folder, monkeypatch):
    monkeypatch.syspath_prepend(ring_models_folder)
    monkeypatch.setenv("PYTHONPATH", str(ring_models_folder), prepend=os.pathsep)


@pytest.fixture
def ring_run(ring_models, ring_models_folder, tmp_path):
    """A copy of a finished RXMC run of 120 samples, with structure files for every third."""
    original = ring_models_folder / "run"
    if not original.exists():
        sampling = "nreplicas = 3\nkTs = [900, 600, 400]\nnsteps = 240\nseed = 1\n"
        sample(original, sampling + "sample_frequency = 2\nprint_frequency = 3\n", RING)
    return shutil.copytree(original, tmp_path / "my run")
