"""Barrier function overrides and safe reinforcement learning baselines on RLlib."""

from .common import upgrades

upgrades.let_pickles_use_old_paths()
