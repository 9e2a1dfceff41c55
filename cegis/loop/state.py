"""The loop's state: one value, from which everything that follows is determined."""

from dataclasses import asdict, dataclass, field, replace

from cegis.arithmetic.network import Network
from cegis.learn.points import TrainingSet
from cegis.learn.progress import Knowledge, Stage
from cegis.learn.weights import Weights
from cegis.prover.search import Frontier
from cegis.support.types import Document


@dataclass(frozen=True)
class LoopState:
    """Random numbers come from the seed and the iteration, so they need no place here."""

    job: str  # the request that this state belongs to
    iteration: int = 0  # finished so far
    stage: Stage = field(default_factory=Stage)
    knowledge: Knowledge = field(default_factory=Knowledge)
    # The record of an iteration whose candidate awaits its proof, and that proof's searches.
    pending: Document | None = None
    frontiers: dict[str, Frontier] = field(default_factory=dict)
    proofs: int = 0  # finished so far, which share the risk theta
    best: Document | None = None  # the largest certificate, with its volume and reason
    last_gain: int = 0  # the iteration at which that volume last rose noticeably
    trouble: str = ""  # what the latest iteration failed on
    left: list[str] = field(default_factory=list)  # why each earlier family was given up
    offer: Document | None = None  # what was proven of a smaller safe set
    has_sought_offer: bool = False
    # While a home is sought that need not hold the safe set: the condition that it holds instead.
    small_home: str | None = None
    has_tried_small_home: bool = False
    has_tried_rest: bool = False  # a home that is placed at run time
    starts_over: bool = False  # that came first and failed, so the families have their turn
    interrupted: list[str] | None = None  # the family that was left for it, and why
    structure: Document | None = None  # that family's last candidate
    backup: Document | None = None  # once home is proven: see `backups.Progress`
    seconds: float = 0.0
    result: Document | None = None
    limit_reached: bool = False  # so the result changes if the limit is raised
    stalled: bool = False  # so the run goes on whenever it is resumed

    def with_failures(self, training_set: TrainingSet) -> "LoopState":
        return replace(self, knowledge=replace(self.knowledge, training_set=training_set))

    @property
    def trouble_in_brief(self) -> str:
        return self.trouble.partition(". ")[0].removesuffix(".")

    def to_tree(self) -> Document:
        weights = self.knowledge.weights
        networks = weights and [network and vars(network) for network in weights]
        return vars(self) | {
            "stage": asdict(self.stage),
            "knowledge": vars(self.knowledge) | {"weights": networks},
            "frontiers": {name: frontier.to_tree() for name, frontier in self.frontiers.items()},
        }

    @staticmethod
    def from_tree(tree: Document) -> "LoopState":
        def network(stored: Document) -> Network:
            names = stored["activation"]
            return Network(
                names if isinstance(names, str) else tuple(names),
                tuple(map(tuple, stored["layers"])),
            )

        knowledge = Knowledge(**tree["knowledge"])
        if networks := tree["knowledge"]["weights"]:
            knowledge.weights = Weights(network(networks[0]), networks[1] and network(networks[1]))
        frontiers = {name: Frontier.from_tree(part) for name, part in tree["frontiers"].items()}
        parts: Document = {"stage": Stage(**tree["stage"]), "knowledge": knowledge}
        parts["frontiers"] = frontiers
        return LoopState(**tree | parts)
