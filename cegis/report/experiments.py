"""Opens a store, and finds or makes the experiment that a run belongs to."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Experiment, Run
from mlflow.exceptions import MlflowException

from cegis.errors import InputError, quoted
from cegis.report.stores import DATABASES, for_mlflow, in_utf8, kind_of, sqlite_file
from cegis.support.files import legible

RUN_TAG = "cegis.run"  # holds the ID of a run's request
_DEFAULT = "cegis"
_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")
_ADVISORY_LOCK = int.from_bytes(b"cegis")


def open_store(uri: str, folder: Path, earlier_run: str | None) -> tuple[MlflowClient, str]:
    """A client, and the experiment's ID."""
    with _alone(uri):
        client = MlflowClient(for_mlflow(uri))
        experiment = choose_experiment(client, uri, folder, earlier_run)
    return client, str(experiment.experiment_id)


def run_tagged(client: MlflowClient, experiments: list[str], identity: str | None) -> Run | None:
    """That run of ours, or without an `identity` the latest."""
    query = f"tags.`{RUN_TAG}` = '{identity}'" if identity else f"tags.`{RUN_TAG}` LIKE '%'"
    return next(iter(client.search_runs(experiments, query, max_results=1)), None)


def our_page(uri: str, identity: str | None) -> tuple[str | None, str | None]:
    """The IDs of our experiment in a store, and of that run if it is there. It changes nothing."""
    client = MlflowClient(for_mlflow(uri))
    names = {
        experiment.name: experiment.experiment_id for experiment in client.search_experiments()
    }
    ids = list(names.values())
    if identity and ids and (run := run_tagged(client, ids, identity)):
        return run.info.experiment_id, run.info.run_id
    name, number = (os.environ.get(f"MLFLOW_EXPERIMENT_{key}") for key in ("NAME", "ID"))
    if chosen := number if number in ids else names.get(name or ""):
        return chosen, None
    latest = run_tagged(client, ids, None) if ids else None
    return latest.info.experiment_id if latest else names.get(_DEFAULT), None


@contextmanager
def _alone(uri: str) -> Iterator[None]:
    """Two runs must not both create the store's tables."""
    if kind_of(uri) not in DATABASES:
        yield
        return
    if database := sqlite_file(uri):
        database.parent.mkdir(parents=True, exist_ok=True)
    # This also fails at once, where MLflow would retry a wrong password in silence for minutes.
    engine = sqlalchemy.create_engine(for_mlflow(uri), poolclass=sqlalchemy.NullPool)
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        if database:
            with FileLock(f"{database}.lock"):
                yield
            return
        if kind_of(uri) == "postgresql":  # held until the connection closes
            connection.execute(sqlalchemy.text(f"SELECT pg_advisory_lock({_ADVISORY_LOCK})"))
        yield


def choose_experiment(
    client: MlflowClient, uri: str, folder: Path, earlier_run: str | None = None
) -> Experiment:
    name, number = (os.environ.get(f"MLFLOW_EXPERIMENT_{key}") for key in ("NAME", "ID"))
    home = _experiment_of(client, earlier_run) if earlier_run and not (name or number) else None
    full_name = legible(name or _DEFAULT)
    if kind_of(uri) == "databricks" and not full_name.startswith("/"):
        full_name = f"/Shared/{full_name}"  # its names are paths in the workspace
    if number:
        home = _numbered(client, number, full_name if name else None)
    experiment = home or _named(client, full_name, uri, folder)
    # A deleted experiment takes no runs, but keeps its name.
    successors = (f"{home.name if home else full_name}-{k}" for k in itertools.count(2))
    while experiment.lifecycle_stage == "deleted":
        experiment = _named(client, next(successors), uri, folder)
    return experiment


def _named(client: MlflowClient, name: str, uri: str, folder: Path) -> Experiment:
    location = None  # a server has its own place for artifacts; a bare database has none
    if kind_of(uri) in DATABASES:
        beside = in_utf8((sqlite_file(uri) or folder).absolute().parent)
        location = (beside / "mlflow-artifacts").as_uri()
    if experiment := client.get_experiment_by_name(name):
        return experiment
    tags = {"mlflow.experimentKind": "custom_model_development"}
    try:
        return client.get_experiment(client.create_experiment(name, location, tags))
    except MlflowException:
        if experiment := client.get_experiment_by_name(name):  # another run was faster
            return experiment
        raise


def _experiment_of(client: MlflowClient, run_id: str) -> Experiment | None:
    try:
        return client.get_experiment(client.get_run(run_id).info.experiment_id)
    except MlflowException as error:
        if error.error_code not in _ABSENT:
            raise
        return None


def _numbered(client: MlflowClient, number: str, name: str | None) -> Experiment:
    try:
        experiment = client.get_experiment(number)
    except MlflowException as error:
        if error.error_code not in _ABSENT:
            raise
        raise InputError(
            f"MLFLOW_EXPERIMENT_ID is {quoted(number)}, and there is no such experiment. "
            "Correct it or unset it."
        ) from None
    if name and name != experiment.name:
        raise InputError(
            f"MLFLOW_EXPERIMENT_ID names the experiment {quoted(experiment.name)}, but "
            f"MLFLOW_EXPERIMENT_NAME is {quoted(name)}. Unset one of them."
        )
    return experiment
