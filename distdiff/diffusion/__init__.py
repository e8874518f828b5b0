"""The parts of a diffusion model, which combine freely, and the pilot that finds its drift."""
