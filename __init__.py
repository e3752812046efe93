"""Barrier function overrides and safe reinforcement learning baselines on RLlib."""

from .common import upgrades

upgrades.install_old_module_names()
