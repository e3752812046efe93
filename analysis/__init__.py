"""Results as pandas frames, and the field's statistics. Only the names in `__all__` are public.

It loads neither Ray nor torch. The rest of this package makes the report from the same functions.
"""

from .frames import final_values, load_results
from .statistics import probability_of_improvement, summarise

__all__ = ["final_values", "load_results", "probability_of_improvement", "summarise"]
