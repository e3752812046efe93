"""`barrierbench prove`: a barrier's promises, shown for every state by an SMT solver."""
