"""The parts of `barrierbench speed`, and `barrierbench scale`."""
