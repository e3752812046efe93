"""Switches MuJoCo's profiler off.

It reads the clock around each stage of a step, which takes a fifth of a small robot's time.
"""

import ctypes
import functools


class profiler_off:
    """A block within which MuJoCo reads no clock.

    The clock's hook belongs to the whole process, so it is put back for a user's own models.
    """

    def __enter__(self) -> None:
        hook = clock_hook()
        self._usual = hook.value
        hook.value = None

    def __exit__(self, *exception: object) -> None:
        clock_hook().value = self._usual


@functools.cache
def clock_hook() -> ctypes.c_void_p:
    """Returns the C library's pointer to its clock, which `set_mjcb_time(None)` does not clear."""
    import mujoco

    try:
        return ctypes.c_void_p.in_dll(ctypes.CDLL(mujoco._functions.__file__), "mjcb_time")
    except (AttributeError, OSError, ValueError):
        # Where the symbol is out of reach, steps are only slower.
        return ctypes.c_void_p()
