"""Parts by name: registering them, choosing them for a run, and building them."""
