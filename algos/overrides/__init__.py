"""Barrier overrides: plain functions on arrays that replace unsafe controls. Imports no Ray."""

from .base import Override
from .registry import make_override
from .wrapper import SafeActions

__all__ = ["Override", "SafeActions", "make_override"]
