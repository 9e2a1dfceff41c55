"""Connect to an existing Ray cluster, or say why that cannot be done."""

import math
import os
import socket
import time
from collections.abc import Callable
from urllib.parse import urlsplit

import ray

from .pool import PoolError

REACH_SECONDS = 5
ANSWER_SECONDS = 12  # an autoscaler looks every 5
CLIENT_PORT = 10001


def connect(address: str) -> None:
    if address == "auto":
        address = _find_address()
    _reach(address)
    try:
        ray.init(address, log_to_driver=False)
    except ray.exceptions.AuthenticationError:
        raise PoolError(
            f"The Ray cluster at {address} needs its token, and ours is missing or wrong. Set "
            "RAY_AUTH_TOKEN to what `ray get-auth-token` prints on the head node, or "
            "RAY_AUTH_MODE=disabled if the cluster has no token."
        ) from None
    except Exception as error:
        raise PoolError(
            f"Cannot join the Ray cluster at {address}: {' '.join(str(error).split())[:400]}. "
            "Run this command on one of its nodes, with the same versions of Ray and Python."
        ) from None


def grows(resource: str, announce: Callable[[], None]) -> bool:
    """Asks for one more of the resource than there is, and waits if an autoscaler answers."""
    total, deadline = ray.cluster_resources().get(resource, 0), time.monotonic() + ANSWER_SECONDS
    group = ray.util.placement_group([{resource: 1}] * (int(total) + 1))
    try:
        while ray.cluster_resources().get(resource, 0) <= total:
            if deadline < math.inf and _nodes_are_coming():
                deadline = math.inf  # the pool decides how long that may take
                announce()
            if time.monotonic() > deadline:
                return False
            time.sleep(0.25)
        return True
    finally:
        ray.util.remove_placement_group(group)


def _nodes_are_coming() -> bool:
    """Only Ray's autoscaler v2 tells, and through a call that may change."""
    try:
        from ray.autoscaler.v2.sdk import get_cluster_status

        status = get_cluster_status(ray.get_runtime_context().gcs_address, timeout=1)
        return bool(status.pending_launches or status.pending_nodes)
    except Exception:
        return False


def _find_address() -> str:
    from ray._private.services import get_ray_address_from_environment

    if os.environ.get("RAY_ADDRESS") == "local":
        del os.environ["RAY_ADDRESS"]  # would start a Ray that is not private
    try:
        return get_ray_address_from_environment("auto", None)
    except ConnectionError:
        raise PoolError(
            "No Ray cluster runs on this machine. Give the head node's HOST:PORT, or use "
            "`--ray local` to have one started."
        ) from None


def _reach(address: str) -> None:
    """Ray itself tries a dead address for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        port = parts.port or (CLIENT_PORT if parts.scheme == "ray" else None)
    except ValueError:
        port = None
    if port is None or not parts.hostname or parts.scheme not in ("", "ray"):
        raise PoolError(
            f"Expected `local`, `auto` or the head node's HOST:PORT (usually port 6379) as the Ray "
            f"address, got {address!r}. A dashboard's URL is for `ray job submit`."
        )
    try:
        socket.create_connection((parts.hostname, port), REACH_SECONDS).close()
    except OSError as error:
        raise PoolError(
            f"Cannot reach a Ray cluster at {address} ({error.strerror or error}). Check the "
            "address, and that the head node is running."
        ) from None
