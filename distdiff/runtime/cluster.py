"""Start a private local Ray, or join a cluster, and see what it can run."""

import logging
import os
import secrets
import site
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import psutil

from distdiff.config.catalogue import data_folder
from distdiff.errors import DistdiffError
from distdiff.runtime.processes import children, ending

_ALWAYS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_FORCE_TRIAL_CLEANUP_S": "2",  # a stopped trial has nothing to save
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",  # else one trial starts at a time; slots are the limit
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",  # the ledger is the record, not Tune's snapshots
}
_LONGEST_TEMPORARY_ROOT = 24  # Ray's socket paths must fit in 107 bytes
_TOKEN = secrets.token_hex(32)  # Ray reads it once per process, however many clusters that starts


def loopback_interface() -> str:
    """`lo` on Linux, `lo0` on macOS, and a longer name on Windows."""
    interfaces = psutil.net_if_addrs().items()
    return next((name for name, on in interfaces if "127.0.0.1" in [a.address for a in on]), "lo")


def _loopback() -> dict[str, str]:
    # Despite its name, the first keeps Ray off the outward address on Linux too.
    return {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "GLOO_SOCKET_IFNAME": loopback_interface()}


def _short_root() -> str:
    usual = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    return "/tmp" if len(usual) > _LONGEST_TEMPORARY_ROOT and os.name == "posix" else usual


def _found_through_home() -> dict[str, str]:
    """The user's packages, data and caches, which a private home would hide from the workers."""
    return {
        "PYTHONUSERBASE": site.getuserbase(),
        "DISTDIFF_DATA": str(data_folder().absolute()),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
    }


@contextmanager
def local_environment() -> Iterator[None]:
    """What keeps a Ray on this machine to itself. Enter it before Ray is first imported."""
    with tempfile.TemporaryDirectory(
        prefix="dd", dir=_short_root(), ignore_cleanup_errors=True
    ) as home:
        # Finding this file in its home, Ray does not ask cloud metadata services where it runs.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        # With a token at hand, Ray does not announce that it made one.
        (token := Path(home, ".ray", "auth_token")).parent.mkdir(mode=0o700)
        token.touch(mode=0o600)
        token.write_text(_TOKEN)
        private = dict.fromkeys(("HOME", "USERPROFILE", "RAY_TMPDIR"), home)
        private["RAY_worker_niceness"] = "0"  # at Ray's 15, trials starve beside any busy program
        with patch.dict(os.environ, _ALWAYS | _loopback() | _found_through_home() | private):
            yield


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """A local Ray ends with this block; a cluster that was joined lives on.

    A Ray that the caller has already started is used, and left running. Otherwise RAY_ADDRESS
    stands in for an address, as it does for Ray itself.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        own = sys.modules["ray"].get_runtime_context().gcs_address
        if address not in (None, "local", "auto", own):
            raise DistdiffError(
                f"This process already uses the Ray at {own}, so it cannot join {address}. Call "
                "ray.shutdown() first."
            )
        with patch.dict(os.environ, _ALWAYS):
            yield
        return
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    with ExitStack() as stack:
        if address == "local":
            _require_private_import()
            stack.enter_context(local_environment())
        else:
            nearby = address.startswith(("127.", "localhost", "[::1]"))
            stack.enter_context(patch.dict(os.environ, _ALWAYS | (_loopback() if nearby else {})))
            _require_listener(address)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"ray\.")
        import ray

        others = children()
        try:
            ray.init(
                address=address,
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.CRITICAL,
            )
        except (ConnectionError, ray.exceptions.RayError) as error:
            raise DistdiffError(f"Cannot connect to Ray at {address}: {error}") from None
        finally:  # an interrupted start has processes too
            stack.callback(_shut_down, children() - others)
        yield


def _require_private_import() -> None:
    """Ray decides when it is imported whether it listens on the machine's outward address."""
    if getattr(sys.modules.get("ray._private.ray_constants"), "ENABLE_RAY_CLUSTER", False):
        raise DistdiffError(
            "Ray was imported but not started, and can no longer be kept to this machine. Start it "
            "yourself with ray.init(), or search before you import it."
        )


def _shut_down(services: set[psutil.Process]) -> None:
    """Ray waits for its services, but leaves their workers to notice and exit in their own time."""
    import ray

    with ending(services):
        ray.shutdown(wait_for_processes=True)


def _require_listener(address: str) -> None:
    """Ray itself would retry a wrong address for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not port.isdigit():
        raise DistdiffError(
            f"--address and RAY_ADDRESS take the head's HOST:PORT, `auto` or `local`, not "
            f"{address!r}."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, OverflowError) as error:
        raise DistdiffError(
            f"No Ray cluster answers at {address}, from --address or RAY_ADDRESS ({error})."
        ) from None
