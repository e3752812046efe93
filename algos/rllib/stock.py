"""The names by which the registry imports the trials of RLlib's own algorithms."""

from .native_trainer import NativeConfig as StockConfig
from .native_trainer import rllib_config

__all__ = ["StockConfig", "rllib_config"]
