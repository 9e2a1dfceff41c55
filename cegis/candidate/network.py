"""Multilayer perceptrons, on NumPy or JAX arrays whose first axis is the feature."""

from dataclasses import dataclass
from typing import Any

Layer = tuple[Any, Any]  # weight (outputs, inputs) and bias (outputs,)


def activate(xp: Any, name: str, z: Any) -> Any:
    if name == "tanh":
        return xp.tanh(z)
    if name == "relu":
        return xp.maximum(z, 0)
    if name == "sigmoid":
        return 0.5 + 0.5 * xp.tanh(0.5 * z)
    return xp.logaddexp(z, 0)


@dataclass(frozen=True, eq=False)
class Network:
    activation: str
    layers: tuple[Layer, ...]

    def __call__(self, xp: Any, x: Any) -> Any:
        """Maps (inputs, batch) to (outputs, batch)."""
        for index, (weight, bias) in enumerate(self.layers):
            x = weight @ (activate(xp, self.activation, x) if index else x) + bias[:, None]
        return x

    def after(self, matrix: Any, offset: Any) -> "Network":
        """The network `x -> self(matrix @ x + offset)`."""
        (weight, bias), *rest = self.layers
        return Network(self.activation, ((weight @ matrix, weight @ offset + bias), *rest))

    def before(self, matrix: Any, offset: Any) -> "Network":
        """The network `x -> matrix @ self(x) + offset`."""
        *rest, (weight, bias) = self.layers
        return Network(self.activation, (*rest, (matrix @ weight, matrix @ bias + offset)))

    def to_document(self) -> dict[str, Any]:
        layers = [{"weight": w.tolist(), "bias": b.tolist()} for w, b in self.layers]
        return {"activation": self.activation, "layers": layers}
