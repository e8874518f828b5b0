"""Times as people write them: their columns, spellings, zones and steps."""
