"""A private Ray: on loopback, behind a token, and silent towards the outside."""

import importlib.util
import secrets
import site
from pathlib import Path

from workers.threads import usable_cpus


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
    from ray._private.node import Node

    # Even with the dashboard off, Ray starts its server for usage statistics, an autoscaler and a
    # log forwarder, and `ray.init` has no public switch for them.
    for service in ("start_api_server", "start_monitor", "start_log_monitor"):
        setattr(Node, service, lambda *arguments, **options: None)
    # Taking the dashboard's packages for absent, Ray starts a light agent with no HTTP server.
    ray._private.utils.get_dashboard_dependency_error = lambda: ImportError("not wanted")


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
