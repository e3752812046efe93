"""Barrier function overrides and safe reinforcement learning baselines on RLlib."""

from . import moved

moved.install()
