"""The overrides and the RLlib algorithms, one file each.

Importing this package loads neither Ray nor torch. docs/extending.md lists what is public.
"""
