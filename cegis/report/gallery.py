"""A run's pictures and files in MLflow's artifact store."""

import io
import re
import tempfile
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure
from mlflow import MlflowClient
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from PIL import Image

from cegis.language.problem import Problem
from cegis.report.figures import rendered
from cegis.report.fonts import can_draw
from cegis.report.overview import picture_path

_SIZE = 550  # pixels; MLflow does not scale a picture to the page


class Gallery:
    def __init__(
        self, client: MlflowClient, run_id: str, problem: Problem, writing: threading.Lock
    ) -> None:
        self._client, self._run_id, self._writing = client, run_id, writing
        names = problem.name, *problem.model.domain.names, *problem.model.inputs.names
        self.kind = "png" if can_draw("".join(names)) else "svg"  # which uses the browser's fonts

    def add(self, figure: Figure, iteration: int | None, step: int | None, stamp: int) -> None:
        """Under a name that the description can give, and at a `step` of MLflow's slider."""
        drawing = rendered(figure, "svg") if self.kind == "svg" else b""
        image = Image.open(io.BytesIO(rendered(figure, "png")))
        if iteration != 0:
            place = Path(picture_path(iteration, self.kind))
            with tempfile.TemporaryDirectory() as scratch:
                file, width = Path(scratch, place.name), min(image.width, _SIZE)
                if drawing:
                    size = b'width="%d"' % width
                    file.write_bytes(re.sub(rb'width="\S+" height="\S+"', size, drawing, count=1))
                else:
                    height = image.height * width // image.width
                    image.resize((width, height), Image.Resampling.LANCZOS).save(file)
                self._client.log_artifact(self._run_id, str(file), place.parent.name)
        if step is not None:
            self._slide(image, step, stamp)

    def _slide(self, image: Image.Image, step: int, stamp: int) -> None:
        """Each gets a new name, so look first. The preview is written last."""
        names = self._slides(step)
        if not any(f"+timestamp+{stamp}+" in name and name.endswith(".webp") for name in names):
            self._delete(names)  # the end of a run that has since gone on
            with self._writing:
                self._client.log_image(
                    self._run_id, image, key="set", step=step, timestamp=stamp, synchronous=True
                )

    def _listed(self, folder: str | None) -> list[str]:
        return [file.path for file in self._client.list_artifacts(self._run_id, folder)]

    def _slides(self, step: int) -> list[str]:
        return [name for name in self._listed("images") if f"+step+{step}+" in name]

    def withdraw(self, files: Iterable[str], step: int) -> None:
        """What an earlier end of the run has left: these files, and its picture."""
        stale = {*files, picture_path(None, "png"), picture_path(None, "svg")}
        self._delete([*stale & {*self._listed(None), *self._listed("sets")}, *self._slides(step)])

    def _delete(self, paths: Iterable[str]) -> None:
        for path in paths:
            with suppress(Exception):  # a store need not allow it
                place = self._client.get_run(self._run_id).info.artifact_uri
                store = get_artifact_repository(place, tracking_uri=self._client.tracking_uri)
                store.delete_artifacts(path)
