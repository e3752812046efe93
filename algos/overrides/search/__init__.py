"""The searches for a safe control. They only propose, so none of this needs to be trusted."""
