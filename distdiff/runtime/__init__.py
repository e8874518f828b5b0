"""The machine and its processes: hardware, signals, ranks, keyed random numbers and Ray."""
