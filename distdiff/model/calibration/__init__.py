"""What validation data adds to a forecast: its intervals, and the dependence of its paths."""
