"""Start a private local Ray, or join a cluster, and see what it can run."""

import logging
import os
import secrets
import site
import socket
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from distdiff.errors import DistdiffError
from distdiff.runtime.processes import children, ending

_ALWAYS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_FORCE_TRIAL_CLEANUP_S": "2",  # a stopped trial has nothing to save
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",  # the ledger is the record, not Tune's snapshots
}
# Despite its name, the first keeps Ray off the outward address on Linux too.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "GLOO_SOCKET_IFNAME": "lo"}
_LONGEST_TEMPORARY_ROOT = 24  # Ray's socket paths must fit in 107 bytes
_TOKEN = secrets.token_hex(32)  # Ray reads it once per process, however many clusters that starts


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    previous = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in previous.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def local_environment() -> Iterator[None]:
    """What keeps a Ray on this machine to itself. Enter it before Ray is first imported."""
    root = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    root = root if len(root) <= _LONGEST_TEMPORARY_ROOT else "/tmp"
    with tempfile.TemporaryDirectory(prefix="dd", dir=root, ignore_cleanup_errors=True) as home:
        # Finding this file in its home, Ray does not ask cloud metadata services where it runs.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        # With a token at hand, Ray does not announce that it made one.
        (token := Path(home, ".ray", "auth_token")).parent.mkdir(mode=0o700)
        token.touch(mode=0o600)
        token.write_text(_TOKEN)
        private = {"HOME": home, "RAY_TMPDIR": home, "PYTHONUSERBASE": site.getuserbase()}
        with _environment(_ALWAYS | _LOOPBACK | private):
            yield


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """A local Ray ends with this block; a cluster that was joined lives on."""
    with ExitStack() as stack:
        if address in (None, "local"):
            address = "local"
            stack.enter_context(local_environment())
        else:
            nearby = str(address).startswith(("127.", "localhost", "[::1]"))
            stack.enter_context(_environment(_ALWAYS | (_LOOPBACK if nearby else {})))
            _require_listener(str(address))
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
        raise DistdiffError(f"--address takes the head's HOST:PORT or `auto`, not {address!r}.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, OverflowError) as error:
        raise DistdiffError(f"No Ray cluster answers at {address} ({error}).") from None
