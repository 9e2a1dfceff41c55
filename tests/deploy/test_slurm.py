"""deploy/slurm.sh, with small scripts in place of Slurm's commands."""

import json
import signal

import psutil
import pytest

from tests.clusters import alive, free_port, wait_for
from tests.deploy import files
from tests.deploy.machine import Machine

SRUN = """#!/bin/bash
while [[ $1 == --* ]]; do shift; done
SLURM_LAUNCH_NODE_IPADDR=${SEEN_AS:-127.0.0.1} exec "$@"
"""
INTERRUPTIBLE = """#!/bin/bash
trap 'exit 130' TERM
echo "$RAY_AUTH_MODE ${#RAY_AUTH_TOKEN}" > started
while sleep 0.05; do :; done
"""


@pytest.fixture
def machine():
    with Machine(light_ray=True) as machine:
        machine.install("srun", SRUN)
        machine.install("scontrol", '#!/bin/sh\necho "scontrol $*"\n')
        yield machine


@pytest.fixture
def without_ray(machine):
    machine.install("ray", "#!/bin/sh\nexec sleep 600\n")
    machine.install("timeout", "#!/bin/sh\n")
    return machine


def sbatch(machine, *arguments, **variables):
    allocation = {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "1", "SLURM_CPUS_PER_TASK": "1"}
    allocation |= {"SLURMD_NODENAME": "first", "RAY_PORT": str(free_port())}
    return machine.start([files.SLURM, *arguments], allocation | variables)


@pytest.mark.slow
def test_it_certifies_and_takes_its_cluster_down(machine):
    job = sbatch(machine, files.EASY_PROBLEM, "run", "--tracking", "off")
    script = psutil.Process(job.pid)
    wait_for(lambda: (machine.folder / "run").exists() or job.poll() is not None, "the run")
    processes = script.children(recursive=True) if job.returncode is None else []
    assert "scontrol" not in machine.finish(job)
    certificate = json.loads((machine.folder / "run/certificate.json").read_text())
    assert certificate["verdict"] == "certified"
    assert len(processes) > 4
    wait_for(lambda: not alive(processes), "Ray to end", seconds=15)


@pytest.mark.parametrize(("sent", "requeued"), [(signal.SIGUSR1, True), (signal.SIGTERM, False)])
def test_the_time_limit_requeues_and_a_cancellation_does_not(without_ray, sent, requeued):
    without_ray.install("cegis", INTERRUPTIBLE)
    job = sbatch(without_ray, "problem", "run")
    started = without_ray.folder / "started"
    wait_for(lambda: started.exists() and started.read_text(), "the run")
    job.send_signal(sent)
    assert ("scontrol requeue 7" in without_ray.finish(job, 130)) == requeued
    assert started.read_text() == "token 64\n"


def test_the_exit_status_is_that_of_cegis(without_ray):
    without_ray.install("cegis", "#!/bin/sh\nexit 3\n")
    without_ray.finish(sbatch(without_ray, "problem", "run"), 3)


def test_nodes_that_never_join_are_an_environment_failure(without_ray):
    without_ray.install("timeout", "#!/bin/sh\nexit 124\n")
    assert "did not start" in without_ray.finish(sbatch(without_ray, "problem", "run"), 4)


@pytest.mark.parametrize(
    ("variables", "host", "address"),
    [
        ({"SEEN_AS": "127.0.0.7"}, "127.0.0.7", "127.0.0.7:7000"),
        ({"SEEN_AS": "::1"}, "::1", "[::1]:7000"),
        ({"SEEN_AS": "127.0.0.7", "RAY_HEAD_IP": "127.0.0.8"}, "127.0.0.8", "127.0.0.8:7000"),
    ],
)
def test_the_head_has_the_address_that_the_other_nodes_see(without_ray, variables, host, address):
    without_ray.install("ray", '#!/bin/sh\necho "$*" >> nodes\nexec sleep 600\n')
    wait = 'until [ "$(cat nodes | wc -l)" = 2 ]; do sleep 0.05; done'
    without_ray.install("cegis", f'#!/bin/sh\n{wait}\ncat nodes\necho "$*"\n')
    job = sbatch(without_ray, "p", "run", SLURM_JOB_NUM_NODES="2", RAY_PORT="7000", **variables)
    said = without_ray.finish(job).split()
    assert {f"--node-ip-address={host}", f"--address={address}", address} <= set(said)
