import os
import shutil
import tempfile

# Tests compile the same few shapes again and again, in this process and in commands that they run.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{tempfile.gettempdir()}/diffsignal-tests")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

with install_import_hook(
    ["diffsignal.model.timing", "diffsignal.model.loading"], "beartype.beartype"
):
    import diffsignal as ds

from diffsignal.cli import main
from diffsignal.io.networks import locate

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def toy_folder(tmp_path):
    """A copy of the toy network, to edit."""
    return shutil.copytree(locate("toy"), tmp_path / "net")


@pytest.fixture(scope="session")
def sioux_falls():
    return ds.Problem(ds.load_network("siouxfalls"), routes="efficient")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder, and gives (exit code, output, errors)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
