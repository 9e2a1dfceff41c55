"""What every part of the ONNX reader asks of a node."""

import numpy as np
from onnx import NodeProto, helper

from cegis.support.types import Document

Shape = tuple[int, ...]
Operands = list[np.ndarray | None]  # None for one that varies with the input, or is left out


class Unreadable(Exception):
    """Why a graph is no multilayer perceptron."""

    remedy = (
        "Export a plain multilayer perceptron, with Tanh, Relu, Elu, SiLU, Sigmoid or Softplus "
        "between its linear layers, and keep its files together."
    )


def attributes(node: NodeProto) -> Document:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def kind_of(node: NodeProto) -> str:
    """An operation from another domain may mean anything, whatever it is called."""
    return node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
