"""What validation data adds to a network: its centre, intervals and the dependence of paths."""
