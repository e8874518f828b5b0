"""One function per layout, each of which brings it into the form of a row per time."""
