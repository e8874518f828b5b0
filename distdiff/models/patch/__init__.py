"""The paper's patch transformer, with the default preset's additions."""
