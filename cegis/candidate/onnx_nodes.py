"""What every part of the ONNX reader asks of a node."""

import numpy as np
from onnx import NodeProto, helper

from cegis.support.types import Document

Shape = tuple[int, ...]
Operands = list[np.ndarray | None]  # None for one that varies with the input, or is left out
MISFIT = "its tensors or shapes do not fit"


class Unreadable(Exception):
    """Why a graph cannot be read."""

    remedy = (
        "Export dense layers with Tanh, Relu, Elu, SiLU, Sigmoid, Softplus or LayerNormalization "
        "between them, and keep its files together."
    )

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.remedy = remedy or self.remedy


def attributes(node: NodeProto) -> Document:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def kind_of(node: NodeProto) -> str:
    """An operation from another domain may mean anything, whatever it is called."""
    return node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
