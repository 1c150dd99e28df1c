import gc
import os
import shutil
import signal
import tempfile

# Tests compile the same few shapes again and again, in this process and in commands that they run.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{tempfile.gettempdir()}/diffsignal-tests")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# What a test jits itself runs only a few times, so it is compiled the quickest way. The package's
# programs choose their own level. XLA ignores any of these switches that it does not know.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
)
os.environ.setdefault("DIFFSIGNAL_DEBUG", "1")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

with install_import_hook(
    ["diffsignal.signals.timing", "diffsignal.routing.loading"], "beartype.beartype"
):
    import diffsignal as ds
    import diffsignal.models.static.model

from diffsignal.cli import main
from diffsignal.io.networks import locate

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Tracing makes millions of objects, which would set off the collector again and again."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C when called, even in a background job, which starts with it ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, inherited)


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


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        assert not os.environ.get("CI"), "CI needs Chromium"
        pytest.skip("needs Chromium on PATH, or its path in CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


DEMAND = {"W,E": 500, "W,N": 120, "E,W": 450, "S,N": 300}


@pytest.fixture
def crossroads(tmp_path):
    """Link `W` comes in from the west, and `w` goes out to it."""
    folder = tmp_path / "cross"
    folder.mkdir()
    links = [f"{arm},{arm},X\n{arm.lower()},X,{arm}" for arm in "WESN"]
    files = {
        "config": "long_length,speed\nm,kph",
        "node": "node_id\nX\nW\nE\nS\nN",
        "link": "link_id,from_node_id,to_node_id,length,capacity,free_speed\n"
        + "\n".join(f"{line},200,3000,50" for pair in links for line in pair.split("\n")),
        "demand": "o_zone_id,d_zone_id,volume\n"
        + "\n".join(f"{od},{v}" for od, v in DEMAND.items()),
    }
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text + "\n")
    return folder


@pytest.fixture
def compilations():
    """The names of the programs that JAX has lowered since the list was last cleared."""
    import jax

    names = []

    def listen(event, _, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 1.0)()
    assert names, "JAX no longer reports this event"
    names.clear()
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
