"""The one result object of `run`, `resume`, `certify` and `check`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from cegis.support.types import Document

Verdict = Literal["certified", "probable", "conditional", "refuted", "inconclusive"]
ACCEPTED = ("certified", "probable", "conditional")


class FilePath(str):
    """A path as text, which can read its file as a `Path` can."""

    def read_text(self, encoding: str = "utf-8") -> str:
        return Path(self).read_text(encoding)


@dataclass(frozen=True)
class Result:
    """What was shown, and why. Fields that do not apply are None.

    Attributes:
        counterexamples: dicts of `claim`, `state` and, if the problem has any, `disturbance`.
            Against a controller they hold a `trajectory`, and its `disturbances`. Each is
            confirmed in Arb.
        certificate: the path of the certificate, for `Certificate.load`.
        volume: of the set, estimated by sampling.
        share: that volume over the volume of the allowed states: the box, less the unsafe set.
        home_share, horizon: with a backup, home's share, and the most steps that it takes there.
        samples: the points or cells that were checked for decay.
        lipschitz: the constants `barrier` and `closed_loop`.
        invariant_level: -delta/alpha, if that sublevel set was proven invariant too.
        mlflow: the `tracking_uri` and the `run_id`.
        claims: from `check`, the system and the claims in plain words.
        barrier: the kind of the certificate's barrier.
        offer: after `inconclusive`, the `certificate` of the same problem with a smaller `safe`
            set, and the `factor` by which that was shrunk.
        second_prover: with `check`, its `verdict` and `reason`, and whether both provers `agreed`.
        warnings: why a certificate of this problem may say less than it seems to.
        policy_output: the output of an ONNX file that was read as the controller.
    """

    verdict: Verdict
    reason: str
    method: str
    seconds: float = 0.0
    counterexamples: list[Document] = field(default_factory=list)
    certificate: str | None = None
    folder: str | None = None
    iterations: int | None = None
    volume: float | None = None
    samples: int | None = None
    lipschitz: dict[str, float] | None = None
    confidence: float | None = None
    invariant_level: float | None = None
    mlflow: dict[str, str | None] | None = None
    claims: str | None = None
    barrier: str | None = None
    offer: Document | None = None
    second_prover: Document | None = None
    policy_output: str | None = None
    warnings: list[str] | None = None
    share: float | None = None
    home_share: float | None = None
    horizon: int | None = None

    @property
    def accepted(self) -> bool:
        """Whether the verdict is certified, probable or conditional."""
        return self.verdict in ACCEPTED

    def to_dict(self) -> Document:
        """The fields that apply, as plain JSON values."""
        known = {key: value for key, value in asdict(self).items() if value is not None}
        return known | ({"certificate": str(self.certificate)} if self.certificate else {})
