"""The search for good settings that `barrierbench tune` makes."""
