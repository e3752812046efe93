"""Barrier function overrides and safe reinforcement learning baselines on RLlib."""

from . import old_formats

old_formats.install_old_module_names()
