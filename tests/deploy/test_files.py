import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from tests.clusters import ROOT
from tests.deploy import files

SECRETS = {"RAY_AUTH_TOKEN": "the-token", "POSTGRES_PASSWORD": "the-password"}
SERVICES = files.compose_services(**SECRETS)
RAY_SERVICES = {name: item for name, item in SERVICES.items() if "ray start" in str(item)}


def run(*command, **options):
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)


def assert_valid(*arguments):
    checked = run(sys.executable, "-m", "check_jsonschema", *arguments)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_the_compose_file_matches_its_schema():
    assert_valid("--builtin-schema", "vendor.compose-spec", files.COMPOSE)


def test_the_rayjob_matches_its_schema():
    schema = Path(os.environ.get("RAYJOB_SCHEMA", ROOT.parent / "shared/rayjob.schema.json"))
    if not schema.exists():
        pytest.skip("RAYJOB_SCHEMA does not name KubeRay's schema")
    assert_valid("--schemafile", schema, files.RAYJOB)


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose")
@pytest.mark.parametrize("missing", [None, *SECRETS])
def test_compose_accepts_the_file_only_with_both_secrets(missing, tmp_path):
    environment = {"PATH": os.environ["PATH"], **SECRETS}
    environment.pop(missing, None)
    (tmp_path / "empty").touch()
    options = ["--env-file", tmp_path / "empty", "--profile", "gpu"]
    checked = run("docker-compose", *options, "config", "-q", env=environment)
    if missing:
        assert checked.returncode and missing in checked.stderr
    else:
        assert checked.returncode == 0, checked.stderr


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_the_slurm_script_passes_shellcheck():
    checked = run("shellcheck", files.SLURM)
    assert checked.returncode == 0, checked.stdout


def test_ports_are_published_on_loopback_only():
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert published and all(port.startswith("127.0.0.1:") for port in published)
    assert not any("network_mode" in service for service in SERVICES.values())
    assert files.rayjob()["rayClusterSpec"]["headGroupSpec"]["serviceType"] == "ClusterIP"


def test_the_token_is_on():
    assert set(RAY_SERVICES) == {"ray-head", "ray-worker", "ray-worker-gpu", "job", "job-gpu"}
    for service in RAY_SERVICES.values():
        assert service["environment"]["RAY_AUTH_MODE"] == "token"
        assert service["environment"]["RAY_AUTH_TOKEN"] == "the-token"
    assert files.rayjob()["rayClusterSpec"]["authOptions"] == {"mode": "token"}


def test_no_secret_is_written_down():
    for path in (files.COMPOSE, *(ROOT / "deploy").iterdir()):
        text = path.read_text()
        assert not re.search(r"://[^/\s]*:[^/\s]*@", text), path
        for value in re.findall(r"(?:TOKEN|PASSWORD|SECRET)(?:: |=)(\S+)", text):
            assert value.lstrip('"').startswith("$"), path
    assert "the-password" not in SERVICES["mlflow"]["command"]
    assert ".env" in (ROOT / ".gitignore").read_text().split()


def test_no_container_runs_as_root():
    assert files.instructions("USER")[-1] == ["1000:1000"]
    for name, service in SERVICES.items():
        assert service.get("user") == (None if "build" in service else "postgres"), name
    cluster = files.rayjob()["rayClusterSpec"]
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        context = group["template"]["spec"]["securityContext"]
        assert context["runAsNonRoot"] and context["runAsUser"] == 1000


def test_the_image_is_built_from_what_exists_and_nothing_else():
    sources = {source for words in files.instructions("COPY") for source in words[:-1]}
    assert [source for source in sources if not (ROOT / source).exists()] == []
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules and {rule[1:] for rule in rules if rule.startswith("!")} == sources

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert {*wheel["packages"], project["project"]["readme"]} <= sources
    extras = SERVICES["ray-worker-gpu"]["build"]["args"]["EXTRAS"].split(",")
    assert "cuda" in extras and set(extras) <= set(project["project"]["optional-dependencies"])


def test_the_rayjob_retries_on_lasting_storage_with_gpu_workers():
    job = files.rayjob()
    cluster = job["rayClusterSpec"]
    assert job["backoffLimit"] > 0
    assert cluster["rayVersion"] == version("ray")
    pod = cluster["headGroupSpec"]["template"]["spec"]
    (mount,), (volume,) = pod["containers"][0]["volumeMounts"], pod["volumes"]
    claim = yaml.safe_load((ROOT / "deploy/runs-volume.yaml").read_text())
    assert f"--out {mount['mountPath']}/" in job["entrypoint"] and mount["name"] == volume["name"]
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    for group in cluster["workerGroupSpecs"]:
        limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
        assert limits["nvidia.com/gpu"] == group["rayStartParams"]["num-gpus"] != "0"


def test_the_rayjob_scales_down_to_no_workers():
    cluster = files.rayjob()["rayClusterSpec"]
    assert cluster["enableInTreeAutoscaling"] and cluster["autoscalerOptions"]["idleTimeoutSeconds"]
    assert "--workers" not in files.rayjob()["entrypoint"]
    for group in cluster["workerGroupSpecs"]:
        assert group["minReplicas"] == 0 < group["maxReplicas"]
        assert group["template"]["spec"]["restartPolicy"] == "Never"


def test_the_image_finds_the_driver_that_gke_mounts():
    assert "/usr/local/nvidia/lib64" in files.image_environment()["LD_LIBRARY_PATH"].split(":")


def test_mlflow_is_not_published_on_the_port_that_macos_keeps():
    assert SERVICES["mlflow"]["ports"] == ["127.0.0.1:5001:5000"]
