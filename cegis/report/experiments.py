"""Opens a store, and finds or makes the experiment that a run belongs to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException

from cegis.errors import InputError, quoted
from cegis.report.stores import DATABASES, for_mlflow, kind_of, sqlite_file

_DEFAULT = "cegis"
_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")
_ADVISORY_LOCK = int.from_bytes(b"cegis")


def open_store(uri: str, folder: Path, earlier_run: str | None) -> tuple[MlflowClient, str]:
    """A client, and the experiment's ID."""
    with _alone(uri):
        client = MlflowClient(for_mlflow(uri))
        experiment = choose_experiment(client, uri, folder, earlier_run)
    if experiment.lifecycle_stage == "deleted":
        client.restore_experiment(experiment.experiment_id)
    return client, str(experiment.experiment_id)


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
    if earlier_run and not (name or number) and (home := _experiment_of(client, earlier_run)):
        return home
    full_name = name or _DEFAULT
    if kind_of(uri) == "databricks" and not full_name.startswith("/"):
        full_name = f"/Shared/{full_name}"  # its names are paths in the workspace
    if number:
        return _numbered(client, number, full_name if name else None)
    if experiment := client.get_experiment_by_name(full_name):
        return experiment
    location = None  # a server has its own place for artifacts; a bare database has none
    if kind_of(uri) in DATABASES:
        location = ((sqlite_file(uri) or folder).absolute().parent / "mlflow-artifacts").as_uri()
    tags = {"mlflow.experimentKind": "custom_model_development"}
    try:
        return client.get_experiment(client.create_experiment(full_name, location, tags))
    except MlflowException:
        if experiment := client.get_experiment_by_name(full_name):  # another run was faster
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
