"""`diffsignal control` on `live_town`, with its own SUMO and with one on a port."""

import json
import socket
import subprocess
import threading
import xml.etree.ElementTree as ET
from contextlib import contextmanager
from pathlib import Path

import live_town
import numpy as np
import pytest
import sumo
from light_logs import faults, longest_red_s, runs_of
from live_town import FixedPlan

import diffsignal as ds
from diffsignal.io.control_results import load_control
from diffsignal.simulation.live import compare, connection, session

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffsignal.InputWarning")]


@pytest.fixture
def config(tmp_path, net):
    path = live_town.scenario(tmp_path, net)
    (tmp_path / "town.yaml").write_text(f"network: {{path: {path.name}}}")
    return tmp_path / "town.yaml"


class Hostile(ds.Controller):
    """Asks for anything, holds on to it for a while, raises, and gives NaN and infinities."""

    def start(self, site):
        return np.random.default_rng(0), np.zeros(site.stages.min_s.shape)

    def __call__(self, site, state, observation):
        random, scores = state
        if random.random() < 0.02:
            raise RuntimeError("no")
        if random.random() < (0.5 if observation.time_s % 300 < 150 else 0.01):
            scores = random.choice(
                [0, 1, 2, np.inf, -np.inf, np.nan], scores.shape, p=[0.3] * 3 + [0.04, 0.04, 0.02]
            )
        return (random, scores), scores


@contextmanager
def sumo_on_a_port(path, delay_s=0.0):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = [Path(sumo.SUMO_HOME, "bin", "sumo"), "-c", path, "--remote-port", str(port)]
    line += ["--tripinfo-output", path.with_name("trips.xml")]
    started = []
    timer = threading.Timer(
        delay_s, lambda: started.append(subprocess.Popen(line, stdout=subprocess.DEVNULL))
    )
    timer.start()
    try:
        yield port, started
    finally:
        timer.join()
        try:
            started[0].wait(10)
        finally:
            started[0].kill()


@pytest.mark.parametrize("order", ["keep", "free"])
def test_sumos_own_log_shows_no_unsafe_light_under_a_hostile_controller(
    order, config, net, cli, monkeypatch
):
    logged = '<timedEvent type="SaveTLSStates" dest="states.xml"/>'
    path = live_town.scenario(config.parent, net, logged, demand_s=900)
    monkeypatch.setitem(compare._METHODS, "predictive", ("Hostile", Hostile))
    keys = f"control.order={order}", "control.max_red_s=70", "control.seen_share=0.9"
    with sumo_on_a_port(path) as (port, _):
        code, _, errors = cli("control", "--config", config, "--port", port, *keys)
    assert code == 0 and "The fixed plan stood in for Hostile" in errors

    states = list(ET.parse(path.with_name("states.xml")).iter("tlsState"))
    turns = {
        (x.get("from"), x.get("to")): x.get("linkIndex") for x in ET.parse(net).iter("connection")
    }
    facing = {"A": (("WA", "AM"), ("BA", "AW")), "B": (("AB", "BN"), ("EB", "BA"))}
    for name, cycle in live_town.cycles(net).items():
        log = [state.get("state") for state in states if state.get("id") == name]
        oncoming = [tuple(int(turns[one]) for one in facing[name])]
        assert len(log) > 900 and faults(log, cycle, 5, oncoming) == []
        if name == "B":  # Its last light is the crosswalk's.
            walks_s = [length for _, length in runs_of(log, -1, "G")]
            assert len(walks_s) > 5 and min(walks_s) >= 7
        assert 50 < longest_red_s(log) <= 70
        if name == "A":  # It has a protected left turn to skip, which needs a change of its own.
            assert bool({*log} - {*cycle}) == (order == "free")


def test_the_command_waits_for_a_port_and_leaves_the_outputs_to_sumo(config, cli):
    keys = "control.reroute=true", "fleet.headway_ratio=0.8"
    with sumo_on_a_port(path := config.with_name("town.sumocfg"), delay_s=2) as (port, started):
        code, output, errors = cli("control", "--config", config, "--port", port, *keys)
    assert "set these there too: fleet.headway_ratio" in errors
    assert code == started[0].returncode == 0 and "A decision (ms)" in output
    assert len(ET.parse(path.with_name("trips.xml")).findall("tripinfo")) > 40
    assert cli("report", "runs/town")[0] == 0


def test_a_closed_port_and_a_sumo_that_dies_are_named(config, cli, monkeypatch):
    with sumo_on_a_port(config.with_name("town.sumocfg")) as (port, started):

        class Killing(FixedPlan):
            def __call__(self, site, state, observation):
                if observation.time_s == 20:
                    started[0].kill()
                return super().__call__(site, state, observation)

        monkeypatch.setitem(compare._METHODS, "predictive", ("Killing", Killing))
        code, _, errors = cli("control", "--config", config, "--port", port)
    assert code == 2 and f"SUMO on port {port} ended or died" in errors
    monkeypatch.setattr(connection, "PORT_WAIT_S", 0.0)
    code, _, errors = cli("control", "--config", config, "--port", port)
    assert code == 2 and f"Port {port} is closed" in errors


@pytest.mark.parametrize(
    ("error", "exit_code"), [(ds.InputError("SUMO died"), 2), (KeyboardInterrupt(), 130)]
)
def test_finished_seeds_are_kept(config, cli, monkeypatch, error, exit_code):
    def run_job(job):
        if job.seed == 2:
            raise error
        return session.run_job(job)

    monkeypatch.setattr(compare, "run_job", run_job)
    code, _, errors = cli("control", "--config", config, "--seeds", 1, 2, "--workers", 1)
    assert code == exit_code and "3 of the runs did not finish" in errors
    result = load_control(Path("runs/town"))
    assert [[run.seed for run in runs] for runs in result.runs.values()] == [[1]] * 3
    assert len(result.failures) == 3


def test_a_plan_is_a_peer_and_the_report_adds_live_control(config, cli):
    assert cli("train", "--config", config, "solver.starts=2", "routes.method=given")[0] == 0
    line = "control", "--config", config, "--plan", "runs/town", "--seeds", 1, 2, "--workers", 2
    code, output, _ = cli(*line, "control.method=max_pressure")
    assert code == 0 and "against Fixed plan" in output and "no real controller" in output
    saved = json.loads(Path("runs/town/control.json").read_text())["controllers"]
    assert list(saved) == ["Today", "Fixed plan", "Actuated", "Max pressure"]
    assert all(run["delay_p99_s"] > run["delay_s"] > 0 for runs in saved.values() for run in runs)
    assert cli("report", "runs/town")[0] == 0
    page = Path("runs/town/report.html").read_text()
    assert all(
        x in page for x in ("What changes", "Queues through time", "Lights under Max pressure")
    )
