"""Load users' parts, and carry them to processes that lack their files."""

import functools
import importlib
import importlib.util
import io
import pickle
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from distdiff.errors import DistdiffError
from distdiff.methods.registry import KINDS, NETWORKS


def _import(plugin: str) -> None:
    path = Path(plugin).expanduser().absolute()
    is_file = path.suffix == ".py"
    if is_file and not path.is_file():
        raise DistdiffError(f"The plugin {plugin} does not exist.")
    # As for a script, what lies beside the file, or in the working folder, can be imported.
    if (folder := str(path.parent if is_file else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    if not is_file:
        importlib.import_module(plugin)
        return
    spec = importlib.util.spec_from_file_location(f"distdiff_plugin_{path.stem}", path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)


def load_plugins(plugins: Iterable[str]) -> None:
    """Import each plugin, which is a Python file or a module's name."""
    for plugin in plugins:
        try:
            _import(plugin)
        except ModuleNotFoundError as error:
            raise DistdiffError(f"Cannot load the plugin {plugin}: {error}.") from None


def _is_users_own(module: ModuleType) -> bool:
    """Not installed, and so not to be expected on another machine."""
    file = vars(module).get("__file__")
    if not file or not file.endswith(".py") or module.__name__.partition(".")[0] == "distdiff":
        return False
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return Path(file).is_absolute() and not (
        installed or file.startswith(sysconfig.get_path("stdlib"))
    )


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """A function under `functools.cache` pickles as its name, which a worker cannot import."""
        by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        if isinstance(obj, functools._lru_cache_wrapper) and obj.__module__ in by_value:
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


def plugin_modules() -> list[ModuleType]:
    """The homes of the registered parts, and the user's own modules that those may use."""
    parts = [
        part for kind in KINDS.keys() - {"network"} for part in KINDS[kind].plugged_in.values()
    ]
    if not (parts := parts + [family.network for family in NETWORKS.plugged_in.values()]):
        return []
    # A function of torch's may serve as a loss, but torch itself is never sent.
    homes = {getattr(part, "__module__", "") for part in parts}
    homes = {home for home in homes if home.partition(".")[0] not in ("torch", "distdiff")}
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and name == module.__name__
        and (name in homes or _is_users_own(module))
    ]


def pack_plugins() -> bytes:
    """The registered parts, with the code of the user's own modules that they use."""
    for module in plugin_modules():
        cloudpickle.register_pickle_by_value(module)
    tables = {kind: table.plugged_in for kind, table in KINDS.items() if table.plugged_in}
    _Packer(packed := io.BytesIO()).dump(tables)
    return packed.getvalue()


def unpack_plugins(packed: bytes) -> None:
    """Register the parts that the user's own driver has sent. No stored file ever comes here."""
    for kind, parts in pickle.loads(packed).items():
        KINDS[kind].plugged_in.update(parts)
