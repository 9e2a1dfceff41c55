"""Connect to an existing Ray cluster, or say why that cannot be done."""

import os
import socket
from urllib.parse import urlsplit

import ray

from workers.pool import PoolError

REACH_SECONDS = 5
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
