"""Systems that are written for one state, and compiled."""
