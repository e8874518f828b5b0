"""From trained networks to a model: choosing members, calibrating and updating."""
