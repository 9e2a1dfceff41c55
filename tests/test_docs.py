"""The manual's examples run, and its tables match the code."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from jsonschema import ValidationError, validate

import cegis
from cegis import cli
from cegis.settings import Settings, problem_schema
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.M | re.S)


@pytest.mark.parametrize(
    "page", ["tutorial.md", "python.md", "policies.md", "rooms.md", "models.md"]
)
def test_the_examples_run(page):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment, script = os.environ | {"PATH": path, "MLFLOW_TRACKING_URI": "off"}, ""
    for language, code in blocks(page):
        if language == "yaml":
            Path(re.match(r"# (\S+)", code)[1]).write_text(code)
        elif language == "sh":
            subprocess.run(["sh", "-ec", code], check=True, env=environment)
        elif language == "python":
            script += code
    assert "assert" in script
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


def test_the_reference_problem_and_the_recipes_are_valid():
    documents = [code for language, code in blocks("problems.md") if language == "yaml"]
    assert len(documents) > 1
    for document in documents:
        Path("p.yaml").write_text(document)
        assert len(cegis.Problem.from_file("p.yaml").model.inputs)


def test_every_setting_command_and_public_name_is_documented():
    names = {
        "settings.md": Settings.model_fields,
        "commands.md": [
            f"cegis {command.callback.__name__}" for command in cli.app.registered_commands
        ],
        "python.md": cegis.__all__,
    }
    for page, wanted in names.items():
        text = (ROOT / "docs" / page).read_text()
        assert not [
            name for name in wanted if f"`{name}" not in text and f"`cegis.{name}" not in text
        ]


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]


def test_the_schema_is_current_accepts_the_examples_and_rejects_a_misspelt_key():
    schema = json.loads((ROOT / "docs/problem.schema.json").read_text())
    assert schema == problem_schema(), "Run: cegis schema > docs/problem.schema.json"
    for path in cegis.example_files().values():
        validate(document := yaml.safe_load(path.read_text()), schema)
    with pytest.raises(ValidationError):
        validate(document | {"settings": {"sede": 1}}, schema)
