"""An iteration's numbers, as MLflow charts them."""

from mlflow.entities import Metric

from cegis.support.types import Document


def metrics_of(record: Document) -> list[Metric]:
    """MLflow drops a metric that it already has with the same step and timestamp."""
    # The record's own `attempt` counts within one family, and every page counts across them.
    values = {key: value for key, value in record["metrics"].items() if key != "attempt"}
    values |= {"attempt": record["race"]} if record.get("race") else {}
    # Its charts are sorted by section, and this one comes first.
    glance = {key: values[key] for key in ("certified_volume", "volume") if key in values}
    glance["failing_points"] = sum(n for key, n in values.items() if key.startswith("failing/"))
    values = values | {f"at a glance/{key}": value for key, value in glance.items()}
    return [
        Metric(k, short(v), record["timestamp"], record["iteration"]) for k, v in values.items()
    ]


def short(value: float) -> float:
    """MLflow's tables cut the end off a long number, and with it the exponent."""
    return value if isinstance(value, int) else float(f"{value:.5g}")
