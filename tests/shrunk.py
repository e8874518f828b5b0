"""Each built-in method's preset, with sizes that train in seconds."""

from distdiff.settings import flatten

_OWN = {
    "flow": {"model.options.hidden": 32},
    "flow-mixing": {"preset": "flow", "model.network": "flow-mixing", "model.options.hidden": 32},
    "csdi": {},
    "tmdm": {"model.options.hidden": 32, "diffusion.sampling_steps": 25},
    "d3u": {"model.options": {"point_width": 16, "codes": 8}},
    "nsdiff": {"model.options": {"hidden": 16, "variance_hidden": 16}},
    "cndiff": {"diffusion.sampling_steps": 25},
}
METHODS = list(_OWN)


def shrunk(method, **sections):
    sizes = {"width": 16, "heads": 2, "feedforward": 16, "encoder_layers": 1, "decoder_layers": 1}
    common = {
        "preset": method,
        "data": {"horizon": 6, "context": 12},
        "model": sizes | {"samples": 8, "dropout": 0},
        "pilot": {"windows": 3, "samples": 4},
        "training": {"epochs": 3, "steps_per_epoch": 2, "batch_windows": 8, "learning_rate": 0.01},
        "evaluation": {"samples": 10, "windows": 4},
        "runtime": {"precision": "float32", "threads": 1},
    }
    return flatten(common) | flatten(_OWN[method]) | flatten(sections)
