import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import rows, summary, toy

import diffsignal as ds
from diffsignal.config import parse_override
from diffsignal.io import results

TOY = "--config", "toy.yaml", "solver.starts=8"
RUN = Path("runs/toy")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_files_alone_reproduce_the_total(cli):
    code, out, err = cli("train", *TOY, "network.demand_scale=1.5")
    assert (code, "Total travel time" in out, err) == (0, True, f"Wrote {RUN}\n")
    total_s = 3600 * summary(RUN)["total_travel_time_h"]
    links, routes = rows(RUN / "links.csv"), rows(RUN / "routes.csv")
    by_link = sum(
        float(r["flow"]) * (float(r["running_time_s"]) + float(r["delay_s"])) for r in links
    )
    by_route = sum(float(r["flow"]) * float(r["travel_time_s"]) for r in routes)
    assert [by_link, by_route] == pytest.approx([total_s, total_s], rel=1e-12)
    assert sum(float(r["flow"]) for r in routes) == pytest.approx(1200, rel=1e-12)
    assert [r["link_ids"] for r in routes] == ["1;3", "2;4;3"]
    assert [r["level_of_service"] for r in links] == ["A", "", "", "C"]
    assert len(rows(RUN / "starts.csv")) == 8

    assert cli("train", "--config", RUN / "config.yaml", "--out", "again")[0] == 0
    assert Path("again/routes.csv").read_text() == (RUN / "routes.csv").read_text()


def test_the_script_runs_in_any_folder(tmp_path):
    script = Path(__file__).parent.parent / "scripts" / "train.py"
    subprocess.run([sys.executable, script, *TOY], cwd=tmp_path, check=True, capture_output=True)
    assert summary(tmp_path / RUN)["converged"]


def test_evaluate_costs_a_saved_an_edited_and_an_overloaded_plan(cli):
    cli("train", *TOY)
    before = contents(RUN)
    assert cli("evaluate", *TOY, "--plan", RUN)[0] == 0
    assert contents(RUN) == before
    hours = summary(RUN)["total_travel_time_h"]
    assert summary(RUN / "evaluation")["total_travel_time_h"] == pytest.approx(hours, rel=1e-12)

    Path("plan").mkdir()
    Path("plan/timings.csv").write_text("junction_id,phase,cycle_s,green_s\n2,2,90,72\n2,1,90,18\n")
    assert cli("evaluate", *TOY, "--plan", "plan", "--out", "a")[0] == 0
    assert 3600 * summary(Path("a"))["total_travel_time_h"] == pytest.approx(86121, abs=1)
    code, _, err = cli("evaluate", *TOY, "--plan", "plan", "--out", "b", "network.demand_scale=3")
    assert (code, summary(Path("b"))["feasible"], "overloaded" in err) == (0, False, True)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("timings.csv", "72.0", "80", "row 2: junction 2 has 98 s of green"),
        ("timings.csv", "2,2,", "2,3,", "one row for each of its phases"),
        ("routes.csv", "1;3", "2;3", "row 2: link 2 does not lead to link 3"),
        ("routes.csv", "1;3", "1", "row 2: the route does not join"),
        ("routes.csv", "1;3", "1;8", "row 2: unknown link '8'"),
    ],
)
def test_a_wrong_plan_is_explained(cli, file, old, new, message):
    cli("train", *TOY)
    (RUN / file).write_text((RUN / file).read_text().replace(old, new))
    code, _, err = cli("evaluate", *TOY, "--plan", RUN)
    assert code == 2 and message in err


@pytest.mark.parametrize(
    ("setting", "code", "message"),
    [
        ("solver.strats=3", 2, "solver: unknown key 'strats'. Did you mean 'starts'?"),
        ("solver.starts=0", 2, "solver.starts"),
        ("network.demand_scale=.nan", 2, "network.demand_scale"),
        ("solver.optimizer=adma", 2, "adam"),
        ("network.path=nowhere", 2, "nowhere"),
        ("network.demand_scale=3", 3, "at most 90.00 %"),
        ("nonsense", 2, "network.demand_scale=1.5"),
    ],
)
def test_a_failed_run_says_why_and_leaves_the_last_one(cli, setting, code, message):
    cli("train", *TOY)
    before = contents(RUN)
    result = cli("train", *TOY, setting)
    assert (result[0], result[1]) == (code, "") and message in result[2]
    assert contents(RUN) == before


def test_stopping_early_warns_or_exits_with_4(cli):
    code, _, err = cli("train", *TOY, "solver.max_steps=1")
    assert (code, "stopped early" in err, summary(RUN)["converged"]) == (0, True, False)
    assert (
        cli(
            "train",
            *TOY,
            "solver.max_steps=1",
            "network.demand_scale=2.69",
            "signals.green_share=[0.6,0.8]",
        )[0]
        == 4
    )


def test_a_failure_while_writing_leaves_the_last_run(cli, monkeypatch):
    cli("train", *TOY)
    before = contents(RUN)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(results, "write_json", full_disk)
    code, _, err = cli("train", *TOY, "network.demand_scale=1.5")
    assert code == 2 and "No space" in err
    assert contents(RUN) == before and len(list(RUN.iterdir())) == len(before)


def test_a_users_file_is_never_replaced(cli):
    Path("config.yaml").write_text("network: {path: toy}")
    code, _, err = cli("train", "--config", "config.yaml", "--out", ".")
    assert code == 2 and "not from an earlier run" in err
    assert Path("config.yaml").read_text() == "network: {path: toy}"


def test_config_paths_are_relative_to_the_file_and_repeated_keys_are_refused(toy_folder):
    path = toy_folder / "case.yaml"
    path.write_text("network:\n  path: .\nsolver:\n  tolerance: 1e-5\ncost:\n")
    config = ds.load_config(path)
    assert (Path(config.network.path), config.solver.tolerance) == (toy_folder.resolve(), 1e-5)
    assert ds.load_config(path, dict([parse_override("signals.cycle_s=060")])).signals.cycle_s == (
        60,
        60,
    )
    path.write_text("network:\n  path: a\n  path: b\n")
    with pytest.raises(ds.InputError, match=r"line 3.*path is repeated"):
        ds.load_config(path)


def test_awkward_ids_stay_text_and_come_back(cli, toy_folder):
    for name in ("link.csv", "signals.csv"):
        path = toy_folder / name
        path.write_text(path.read_text().replace("\n1,", "\n=A1;[b],"))
    assert cli("train", *TOY, f"network.path={toy_folder}")[0] == 0
    assert rows(RUN / "routes.csv")[0]["link_ids"] == "%3DA1%3B[b];3"
    assert cli("evaluate", "--config", RUN / "config.yaml", "--plan", RUN)[0] == 0


def test_save_and_load_keep_everything(tmp_path):
    solution = ds.solve(toy(1200), ds.Solver(starts=8, history=True))
    ds.save(solution, tmp_path)
    loaded = ds.load(tmp_path)
    assert loaded.problem.network.junctions == solution.problem.network.junctions
    assert (loaded.total_travel_time_h, loaded.converged) == (solution.total_travel_time_h, True)
    np.testing.assert_array_equal(
        loaded.starts.plan(3).flows.total, solution.starts.plan(3).flows.total
    )
    np.testing.assert_array_equal(loaded.starts.history, solution.starts.history)
    assert (
        ds.train(ds.load_config(tmp_path / "config.yaml")).total_travel_time_h
        == solution.total_travel_time_h
    )


def test_drafted_signals_can_be_solved(cli):
    assert cli("draft-signals", "--config", "siouxfalls.yaml")[0] == 0
    at_11 = {r["link_id"]: r["phase"] for r in rows("signals.csv") if r["junction_id"] == "11"}
    assert at_11["13"] == at_11["42"] != at_11["31"] == at_11["40"]
    assert len(ds.load_network("siouxfalls", signals="signals.csv").junctions) > 12
    assert cli("draft-signals", "--config", "siouxfalls.yaml")[0] == 2


def test_a_run_saved_in_format_1_opens_whole():
    folder = Path(__file__).parent / "data" / "format-1"
    solution = ds.load(folder)
    assert solution.total_travel_time_h == summary(folder)["total_travel_time_h"]
    assert len(solution.starts) == 8 and solution.bound.gap < 1e-3 and solution.comparison
    for plan in (
        solution.starts.plan(solution.starts.ranking()[0]),
        ds.load_plan(folder, solution.problem),
    ):
        assert ds.evaluate(solution.problem, plan).objective_h == pytest.approx(
            solution.objective_h
        )
