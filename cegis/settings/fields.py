"""Every setting of a run or a proof, with its default."""

from typing import Annotated, Literal

from pydantic import (
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from cegis.errors import quoted
from cegis.support.types import Document
from cegis.support.words import AnyCase

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]

NETWORK_SETTINGS = ("recipe", "width", "activation", "steps", "polish", "decay_radius", "lipschitz")
_FORMS = {
    "level": "a number that is at most 0, or gamma-hat",
    "levels": "recursive, optimal, or a number of uniform segments from 1 to 10000",
    "lipschitz": "proven, sampled, or two positive numbers L_H,L_F",
}


class Settings(AnyCase):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    method: Literal["auto", "grid", "probabilistic", "adaptive"] = Field(
        "auto", description="How `decay` is proven"
    )
    alpha: float = Field(0.2, ge=0, le=1, description="The decay rate that samples are tested at")
    alpha_bar: float = Field(0.8, ge=0, le=1, description="The decay rate that is claimed")
    delta: float = Field(0.01, ge=0, le=1e12, description="The margin that samples must have")
    theta: float = Field(1e-6, ge=1e-100, lt=1, description="The probabilistic method's risk")
    level: Annotated[float, Field(le=0, ge=-1e30)] | Literal["gamma-hat"] = Field(
        0.0, description="S is where h is at most this"
    )
    levels: Literal["recursive", "optimal"] | Annotated[int, Field(ge=1, le=10_000)] = Field(
        "recursive", description="The level schedule, or a number of uniform segments"
    )
    lipschitz: Literal["proven", "sampled"] | tuple[Positive, Positive] = Field(
        "proven", description="Where the Lipschitz constants come from"
    )
    gamma_0: float | None = Field(
        None, lt=0, description="The schedule's first level, if lower than the proven one"
    )
    risk_bound: Literal["binomial", "kappa"] = Field(
        "binomial", description="The bound on the failing fraction; kappa is the paper's"
    )
    max_samples: Count = Field(200_000_000, description="A larger net is reported, not attempted")
    auto_samples: Count = Field(1_000_000, description="The largest net for which auto picks grid")
    max_cells: Count = Field(100_000_000, description="The budget of one branch and bound")

    seed: int = Field(0, ge=0, lt=2**32, description="Of the learner and of random nets")
    time_limit: Positive | None = Field(None, description="Seconds until `inconclusive`")
    patience: Positive = Field(480.0, description="Seconds without progress until `inconclusive`")
    max_iterations: Count = Field(120, description="Rounds of learning until `inconclusive`")
    report: bool = Field(True, description="End a run with report.html")
    check: bool = Field(False, description="End a run with the second prover")
    grow: bool = Field(False, description="Enlarge the set after the first certificate")
    backup: bool | None = Field(
        None,
        description="Certify all that a backup brings home; on, unless a decay rate is given",
    )
    barrier: Literal["auto", "network", "quadratic", "planes", "quadratic+network"] = Field(
        "auto", description="The family that is learned; auto tries the cheapest first"
    )
    recipe: Literal["default", "paper"] = Field("default", description="The training preset")
    width: int | None = Field(
        None, ge=1, le=512, description="Units in a hidden layer; by default by dimension"
    )
    activation: Literal["tanh", "relu", "sigmoid", "softplus"] = Field(
        "tanh", description="Of both networks"
    )
    steps: Count | None = Field(None, description="Adam steps in a round; by default the recipe's")
    polish: int | None = Field(
        None, ge=0, description="L-BFGS-B iterations after Adam; by default the recipe's"
    )
    decay_radius: Positive = Field(
        2.5 / 3, description="The paper recipe's domain D: a ball, in half-widths of the box"
    )
    input_cost: list[list[float]] | None = Field(
        None, description="The controller's Q; by default the identity on scaled inputs"
    )

    @property
    def family(self) -> str:
        """`barrier`, unless another setting describes a network or Algorithm 1's proof of one."""
        defaults = Settings.model_fields
        described = any(getattr(self, name) != defaults[name].default for name in NETWORK_SETTINGS)
        sampled = self.method in ("grid", "probabilistic") or self.level == "gamma-hat"
        return "network" if self.barrier == "auto" and (described or sampled) else self.barrier

    @property
    def always_adaptive(self) -> bool:
        """Whether that is the method whatever the candidate. Growth uses up the grid's margin."""
        growing = self.method == "auto" and self.lipschitz == "proven" and self.grow
        return self.method == "adaptive" or growing

    @field_validator("lipschitz", mode="before")
    @classmethod
    def _two_constants(cls, value: object) -> object:
        return value.split(",") if isinstance(value, str) and "," in value else value

    @field_validator("max_samples", "auto_samples", "max_cells", "steps", mode="before")
    @classmethod
    def _count_with_exponent(cls, value: object) -> object:
        try:
            return float(value) if isinstance(value, str) else value
        except ValueError:
            return value

    @field_validator("level", "levels", "lipschitz", mode="wrap")
    @classmethod
    def _one_of_its_forms(
        cls, value: object, validate: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> object:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(
                f"it should be {_FORMS[str(info.field_name)]}, not {quoted(value)}."
            ) from None

    @model_validator(mode="before")
    @classmethod
    def _dashes_as_in_flags(cls, values: Document) -> Document:
        return {setting_name(key): _plain(value) for key, value in values.items()}


def setting_name(key: object) -> str:
    return str(key).replace("-", "_").lower()


def _plain(value: object) -> object:
    return value.replace("−", "-") if isinstance(value, str) else value
