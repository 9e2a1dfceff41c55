"""A private Ray: on loopback, behind a token, and silent towards the outside."""

import importlib.util
import secrets
import site
from pathlib import Path

from .cpus import usable_cpus
from .pool import PoolError

_DASHBOARD_PROBE = "get_dashboard_dependency_error"


def private_environment(scratch: Path) -> dict[str, str]:
    """The variables for every process of a private Ray that keeps its files in `scratch`."""
    # Without this file in its home, a head node asks the clouds' metadata addresses where it is,
    # even with usage statistics off.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(scratch),
        "PYTHONUSERBASE": site.getuserbase(),  # would move with HOME
        "RAY_TMPDIR": str(scratch),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        # Despite the name, this is what keeps Ray on loopback on Linux too.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # Workers stay in the process group of their node, so that one signal ends them all.
        "RAY_process_group_cleanup_enabled": "0",
        "RAY_enable_metrics_collection": "0",
        # By default Ray lowers the priority of workers, and any other program starves them.
        "RAY_worker_niceness": "0",
        # Our actors have their own environment and cannot use workers started in advance.
        "RAY_enable_worker_prestart": "0",
        "RAY_prestart_worker_first_driver": "0",
    }


def skip_idle_services() -> None:
    """Keep nodes started by this process from running what only slows their start."""
    import ray

    try:
        from ray._private import utils
        from ray._private.node import Node

        services = ("start_api_server", "start_monitor", "start_log_monitor")
        for owner, name in [*((Node, name) for name in services), (utils, _DASHBOARD_PROBE)]:
            getattr(owner, name)
    except (ImportError, AttributeError) as error:
        raise PoolError(
            f"`--ray local` cannot keep Ray {ray.__version__} private ({error}). Install the Ray "
            "of constraints.txt, or run `ray start --head` and use `--ray auto`."
        ) from None
    # Even with the dashboard off, Ray starts its server for usage statistics, an autoscaler and a
    # log forwarder, and `ray.init` has no public switch for them.
    for service in services:
        setattr(Node, service, lambda *arguments, **options: None)
    # Taking the dashboard's packages for absent, Ray starts a light agent with no HTTP server.
    setattr(utils, _DASHBOARD_PROBE, lambda: ImportError("not wanted"))


def start(workers: int | None) -> None:
    """Start a Ray as children of this process, which must have the private environment."""
    import ray

    skip_idle_services()
    jax_has_gpu_plugin = importlib.util.find_spec("jax_plugins") is not None
    ray.init(
        "local",
        num_cpus=workers or usable_cpus(),
        num_gpus=None if jax_has_gpu_plugin else 0,
        object_store_memory=256 * 2**20,
        include_dashboard=False,
        log_to_driver=False,
    )
