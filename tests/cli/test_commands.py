import sys

import pytest
from support import finish


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("train --dataset ETTh3", ["'ETTh3'", "Did you mean 'etth"]),
        ("train --set model.dropuot=0.1", ["Did you mean 'model.dropout'"]),
        ("train --set dropout=0.1", ["Did you mean 'model.dropout'"]),
        ("train --set diffusion.schedule=cosin", ["Did you mean 'cosine'"]),
        ("train --set diffusion.p=1.5", ["diffusion.p", "less than or equal to 1"]),
        ("train --set model.width=65", ["multiple of heads", "such as"]),
        ("train --set diffusion.steps=10", ["sampling_steps must be at most"]),
        ("train --set model.network=lstm", ["'lstm'", "--plugin FILE"]),
        ("train --plugin absent.py", ["absent.py"]),
        ("train --plugin absent_module", ["absent_module"]),
        ("train --horizon 0", ["data.horizon"]),
        ("train --preset papr", ["Did you mean 'paper'"]),
        ("train --dataset etth1 --data x.csv", ["not both"]),
        ("train --config absent.yaml", ["absent.yaml"]),
        ("train --data absent.csv", ["absent.csv"]),
        ("evaluate absent", ["model.json is missing"]),
        ("evaluate absent --sampler erly", ["Did you mean 'early'"]),
        ("evaluate absent --set model.width=8", ["cannot be set for this command"]),
        ("tune --space papr", ["Did you mean 'paper'"]),
        ("tune --time-budget soon", ["duration"]),
        ("tune --horizons 96,x", ["whole numbers"]),
        ("tune --workers-per-trial 2 --gpus-per-worker 0.5", ["NCCL"]),
        ("table absent", ["search.json is missing"]),
        ("study mian", ["Did you mean 'main'"]),
    ],
)
def test_a_mistake_exits_2_with_one_message(cli, arguments, words):
    message = cli(*arguments.split(), status=2).err.strip()
    assert all(word in message for word in words), message
    assert "\n" not in message


@pytest.mark.parametrize(
    "arguments", ["--help", "train --set model.x=1", "tune --space x", "study main --set x=1"]
)
def test_help_and_config_errors_import_neither_torch_nor_ray(tmp_path, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "distdiff", *arguments.split()]
    lines = finish(command, tmp_path, status=0 if "help" in arguments else 2).splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not {"torch", "ray", "pandas"} & imported
