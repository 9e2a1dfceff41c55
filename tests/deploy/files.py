"""The deployment files, as their tools would read them."""

import re
import shlex

import yaml

from tests.clusters import ROOT

COMPOSE = ROOT / "docker-compose.yml"
DOCKERFILE = ROOT / "deploy/Dockerfile"
RAYJOB = ROOT / "deploy/rayjob.yaml"
SLURM = ROOT / "deploy/slurm.sh"
EASY_PROBLEM = ROOT / "tests/data/easy.yaml"


def compose_services(**variables: str) -> dict:
    """With `${NAME:-default}` and `${NAME:?message}` filled in."""

    def value(match: re.Match) -> str:
        name, kind, default = match.groups()
        return variables[name] if kind == "?" else variables.get(name, default)

    return yaml.safe_load(re.sub(r"\$\{(\w+):([-?])([^}]*)}", value, COMPOSE.read_text()))[
        "services"
    ]


def rayjob() -> dict:
    return yaml.safe_load(RAYJOB.read_text())["spec"]


def instructions(keyword: str) -> list[list[str]]:
    """The words of each of the Dockerfile's instructions of one kind."""
    lines = DOCKERFILE.read_text().replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith(f"{keyword} ")]


def image_environment() -> dict[str, str]:
    return dict(word.split("=", 1) for words in instructions("ENV") for word in words)
