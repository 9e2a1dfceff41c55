"""Multilayer perceptrons, on NumPy or JAX arrays whose first axis is the feature."""

from dataclasses import dataclass

from cegis.arithmetic.functions import FUNCTIONS
from cegis.support.types import ArrayModule, Document, Tensor

Layer = tuple[Tensor, Tensor]  # weight (outputs, inputs) and bias (outputs,)


def runs_of(activation: str) -> list[tuple[str, slice]]:
    """A layer may mix activations: in `identity:2 tanh`, all but the first two units have tanh."""
    *counted, last = activation.split(" ")
    runs, start = [], 0
    for name, count in (run.split(":") for run in counted):
        runs.append((name, slice(start, start := start + int(count))))
    return [*runs, (last, slice(start, None))]


def activate(xp: ArrayModule, name: str, z: Tensor) -> Tensor:
    if " " in name:
        return xp.concatenate([activate(xp, own, z[units]) for own, units in runs_of(name)])
    if name in ("identity", "square"):
        return z if name == "identity" else z * z
    return xp.maximum(z, 0) if name == "relu" else FUNCTIONS[name].value(xp, z)


@dataclass(frozen=True, eq=False)
class Network:
    activation: str | tuple[str, ...]  # of all hidden layers, or of each
    layers: tuple[Layer, ...]

    @staticmethod
    def affine(weight: Tensor, bias: Tensor) -> "Network":
        """With one layer, the activation is never used."""
        return Network("tanh", ((weight, bias),))

    def activation_before(self, layer: int) -> str:
        return self.activation if isinstance(self.activation, str) else self.activation[layer - 1]

    @property
    def width(self) -> int:
        """Of its input."""
        return int(self.layers[0][0].shape[1])

    def __call__(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """Maps (inputs, batch) to (outputs, batch)."""
        for index, (weight, bias) in enumerate(self.layers):
            x = (
                weight @ (activate(xp, self.activation_before(index), x) if index else x)
                + bias[:, None]
            )
        return x

    def after(self, matrix: Tensor, offset: Tensor) -> "Network":
        """The network `x -> self(matrix @ x + offset)`."""
        (weight, bias), *rest = self.layers
        return Network(self.activation, ((weight @ matrix, weight @ offset + bias), *rest))

    def before(self, matrix: Tensor, offset: Tensor) -> "Network":
        """The network `x -> matrix @ self(x) + offset`."""
        *rest, (weight, bias) = self.layers
        return Network(self.activation, (*rest, (matrix @ weight, matrix @ bias + offset)))

    def to_document(self) -> Document:
        layers = [{"weight": w.tolist(), "bias": b.tolist()} for w, b in self.layers]
        names = self.activation if isinstance(self.activation, str) else list(self.activation)
        return {"activation": names, "layers": layers}
