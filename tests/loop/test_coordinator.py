import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cegis
from cegis.learn import recipes
from cegis.learn.learner import Learner
from cegis.loop import checkpoints, coordinator, phases
from cegis.loop.folder import RunFolder
from tests.support import DATA, EASY, QUICK, diamond, shrinking


def records(result):
    return list(RunFolder(Path(result.folder)).records())


def test_the_papers_example_from_random_weights():
    result = cegis.run("vanderpol", method="grid", **QUICK)
    assert (result.verdict, result.method) == ("certified", "grid")
    assert cegis.check(result.certificate, quiet=True).verdict == "certified"
    metrics = records(result)[-1]["metrics"]
    assert metrics["samples"] == result.samples and metrics["segments"] > 1
    assert {
        "loss/decay",
        "failing/safe",
        "worst_violation",
        "lipschitz/barrier",
        "seconds/net",
    } < set(metrics)


def test_a_point_that_fails_the_proof_is_trained_on_from_the_same_weights(monkeypatch):
    seen, train = [], Learner.round
    monkeypatch.setattr(
        Learner, "round", lambda self, known, *rest: seen.append(known) or train(self, known, *rest)
    )
    result = cegis.run(shrinking(), start_from=diamond(0.6), method="adaptive", **QUICK)
    first = records(result)[0]
    assert first["outcome"] == "refuted" and result.verdict == "certified"
    assert first["failing"]["safe"][0] in seen[0].training_set["safe"].tolist()
    assert seen[0].weights.barrier.activation == "relu"


@pytest.mark.slow
def test_growth_keeps_the_best_certificate_and_can_start_from_one():
    first = cegis.run(EASY, method="adaptive", barrier="network", backup=False, **QUICK)
    grown = cegis.run(
        EASY,
        start_from=first.certificate,
        grow=True,
        method="adaptive",
        max_iterations=6,
        steps=1000,
        backup=False,
        **QUICK,
    )
    assert grown.verdict == "certified" and 1.6 > grown.volume > max(1.45, first.volume)
    best = [record["metrics"]["certified_volume"] for record in records(grown)]
    assert best == sorted(best) and best[0] == first.volume and best[-1] == grown.volume
    x = np.linspace(-1, 1, 2001)[:, None]
    assert 2 * cegis.Certificate.load(grown.certificate).contains(x).mean() == pytest.approx(
        grown.volume, abs=0.01
    )


@pytest.mark.slow
def test_a_hopeless_loop_restarts_ends_by_itself_and_points_at_the_trouble(monkeypatch):
    monkeypatch.setattr(phases, "find_unrecoverable_state", lambda *_: None)
    monkeypatch.setattr(recipes, "ATTEMPTS", recipes.ATTEMPTS[:2])
    result = cegis.run(DATA / "impossible.yaml", steps=250, **QUICK)
    assert result.verdict == "inconclusive" and result.certificate is None
    assert "2 attempts" in result.reason and "The states that keep failing" in result.reason
    assert records(result)[-1]["metrics"]["attempt"] == 2


def test_a_limit_that_was_reached_can_be_raised():
    stopped = cegis.run(EASY, method="adaptive", time_limit=1e-3, **QUICK)
    assert stopped.verdict == "inconclusive" and "time limit" in stopped.reason
    assert cegis.resume(stopped.folder, quiet=True) == stopped
    finished = cegis.resume(stopped.folder, time_limit=200, quiet=True)
    assert finished.verdict == "certified" and cegis.resume(stopped.folder, quiet=True) == finished
    with pytest.raises(cegis.InputError, match="can change on resuming"):
        cegis.resume(stopped.folder, alpha_bar=1)


def test_a_net_that_was_out_of_reach_is_tried_with_a_raised_limit():
    stopped = cegis.run(EASY, method="grid", max_samples=1, **QUICK)
    assert "out of reach" in stopped.reason
    assert Path(stopped.reason.split("PROBLEM ")[1].split("`")[0]).is_file()
    assert cegis.resume(stopped.folder, max_samples=2e8, quiet=True).verdict == "certified"


@pytest.mark.slow
def test_a_proof_that_ran_out_of_cells_goes_on_where_it_was():
    arguments = "cartpole", DATA / "certificates/cartpole.json"
    options = QUICK | {"method": "adaptive"}
    stopped = cegis.certify(*arguments, max_cells=1, **options)
    whole = cegis.certify(*arguments, **options)
    assert stopped.verdict == "inconclusive" and "still open" in stopped.reason
    assert cegis.resume(stopped.folder, max_cells=10**6, quiet=True).samples == whole.samples


def test_the_same_job_continues_and_another_is_refused():
    first = cegis.run(EASY, out="here", method="adaptive", **QUICK)
    before = Path(first.certificate).read_bytes()
    assert cegis.run(EASY, out="here", method="adaptive", **QUICK) == first
    shutil.rmtree("here/checkpoints")
    assert cegis.resume("here", quiet=True) == first
    with pytest.raises(cegis.InputError, match="never overwritten"):
        cegis.run(EASY, out="here", method="adaptive", seed=1, **QUICK)
    Path("here/run.json").unlink()
    with pytest.raises(cegis.InputError, match="never overwritten"):
        cegis.run(EASY, out="here", method="adaptive", **QUICK)
    assert Path(first.certificate).read_bytes() == before


def test_the_order_of_the_inputs_and_an_edited_request_make_another_job():
    layers = [{"weight": [[0, 0], [0, 0]], "bias": [0, -1]}]
    networks = diamond() | {
        "controller": {"activation": "tanh", "layers": layers, "Q": [[1, 0], [0, 1]]}
    }
    options = QUICK | {"out": "here", "method": "adaptive"}
    ordered, swapped = (
        shrinking("0.5*x + a", inputs=dict.fromkeys(names, (-1, 1))) for names in ("ab", "ba")
    )
    assert cegis.certify(ordered, networks, **options).verdict == "certified"
    with pytest.raises(cegis.InputError, match="never overwritten"):
        cegis.certify(swapped, networks, **options)
    request = Path("here/run.json")
    request.write_text(request.read_text().replace("2.25", "0.3"))
    with pytest.raises(cegis.InputError, match="was changed"):
        cegis.resume("here")


def test_a_raised_limit_survives_an_early_failure(monkeypatch):
    stopped = cegis.certify(shrinking(), diamond(), method="grid", max_samples=1, **QUICK)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(coordinator.Coordinator, "run", lambda _: 1 / 0)
        cegis.resume(stopped.folder, max_samples=10**6, quiet=True)
    assert cegis.resume(stopped.folder, quiet=True).verdict == "certified"


def test_a_name_cannot_lead_the_folder_astray():
    assert RunFolder.create(None, "../../etc/<b> x").path == Path("runs/etc_b_x-1")
    assert RunFolder.create(None, "../../etc/<b> x").path == Path("runs/etc_b_x-2")


@pytest.mark.parametrize("kept", [0, 0.5, "flipped"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(kept, tmp_path):
    for value in range(3):
        checkpoints.save(tmp_path, {"weights": np.full(1000, value), "iteration": value})
    newest = tmp_path / "00000003.npz"
    data = newest.read_bytes()
    newest.write_bytes(
        data[:5000] + b"\xff" + data[5001:] if kept == "flipped" else data[: int(kept * len(data))]
    )
    warnings = []
    assert checkpoints.load(tmp_path, warnings.append)["iteration"] == 1
    assert "damaged" in warnings[0]


def test_a_checkpoint_from_a_later_release_is_not_guessed_at(tmp_path):
    np.savez(
        tmp_path / "00000001.npz", tree=np.frombuffer(json.dumps({"format": 4}).encode(), np.uint8)
    )
    with pytest.raises(cegis.InputError, match="Upgrade cegis"):
        checkpoints.load(tmp_path, print)
