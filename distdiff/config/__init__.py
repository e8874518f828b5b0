"""The one typed config, and how presets, files and flags are layered into it."""

from distdiff.config.loading import build_config, changed, differences, dump_config, resolved
from distdiff.config.schema import Config

__all__ = ["Config", "build_config", "changed", "differences", "dump_config", "resolved"]
