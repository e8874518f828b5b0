"""Bring what older releases stored into today's terms. Nothing else knows of versions.

A migration is a function from a record of one version to that of the next.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from distdiff.errors import DistdiffError
from distdiff.settings import Settings, flatten, nest

FORMAT_VERSION = 6
_BY_HAND = 4  # the version of a file that states none. Later steps change only retired names.
Record = dict[str, Any]

_IMPLIED_BY_1 = {
    "data.longest_context": 192,
    "data.seasons": None,
    "data.split": "lengths",
    "data.guard": False,
    "reading.skip_bad_times": True,
    "reading.rules": 1,
    "model.prior": "none",
    "model.network": "patch",
    "model.weekly": False,
    "training.batch_windows": None,
    "training.longest_epoch": 400,
    "training.scale": 1,
    "training.clip_norm": None,
    "training.refit": False,
    "evaluation.mean": "centre",
}
_PAPER_OF_2 = {
    "model.zero_gates": False,
    "model.affine_revin": False,
    "pilot.bounded": True,
    "training.patience": 3,
    "training.cooldown": 0,
    "evaluation.mean": "centre",
}
_IMPLIED_BY_3 = {"model.quantiles": "direct", "training.margin": 0.0}
_PRETRAINED_EVIDENCE_OF_3 = 10.0
_DROPPED_BY_6 = (
    *("data.follow_clock", "data.plain_covariates", "data.split", "reading.working_calendar"),
    *("model.bounds", "model.joint"),
)
_FIXED_BY_A_PRIOR = ("network", "width", "feedforward", "encoder_layers", "decoder_layers")
_STEPS_OF_1 = 1600  # a model did not record its own, and this was the most by default


def _without_retired(settings: Settings) -> Settings:
    """Replace the keys that format 4 retired."""
    settings = dict(settings)
    if (companion := settings.pop("model.companion", None)) is not None:
        # Only a network from scratch had a companion.
        used = companion != "none" and settings.get("model.prior", "auto") in ("auto", "none")
        members = [{"model.prior": companion}] if used else []
        settings["model.members"] = None if companion == "auto" else members
    rules = str(settings.pop("reading.rules", 2))
    return ({"reading.all_numbers": True} if rules == "1" else {}) | settings


def _settings_1(settings: Record) -> Settings:
    return _IMPLIED_BY_1 | flatten(settings)


def _settings_2(settings: Record) -> Settings:
    settings = _without_retired(flatten(settings))
    chosen = settings.get("model.prior", "auto") != "auto"
    implied = _PAPER_OF_2 if settings.get("preset") == "paper" else {}
    return implied | ({"model.companion": "none"} if chosen else {}) | settings


def _config_2(config: Record) -> Record:
    """What the user asked for was not kept, so all counts as asked but the data's seasons."""
    settings = _settings_2(config)
    return nest(settings) | {"asked": {k: v for k, v in settings.items() if k != "data.seasons"}}


def _settings_3(settings: Record) -> Settings:
    """Every forecast came from one call of the network, and any gain made an epoch the best."""
    return _IMPLIED_BY_3 | _without_retired(flatten(settings))


def _config_3(config: Record) -> Record:
    settings = _settings_3({key: value for key, value in config.items() if key != "asked"})
    asked = _without_retired(flatten(config.get("asked", {})))
    if "evaluation.teraflops" not in asked:  # its default now follows the device
        settings["evaluation.teraflops"] = None
    return nest(settings) | {"asked": asked}


def _weights_3(network: str, weights: Record) -> Record:
    """A plugin's weights lie under the method that holds it, and a layer of `prior` was renamed."""
    if network == "prior":
        return {re.sub(r"^denoise\.", "mixer.", key): value for key, value in weights.items()}
    if network in ("patch", "prior-2"):
        return weights
    return {k if k.startswith("covariates.") else f"network.{k}": v for k, v in weights.items()}


def _study_1(study: Record) -> Record:
    return study | {"settings": _settings_1(study.get("settings", {}))}


def _study_2(study: Record) -> Record:
    paper = any("paper" in grid.get("preset", ()) for grid in study.get("train", ()))
    settings = _settings_2(study.get("settings", {}))
    return study | {"settings": (_PAPER_OF_2 if paper else {}) | settings}


def _checkpoint_1(record: Record) -> Record:
    return record | {"config": _settings_1(record["config"])}


def _ranked(history: list[Record]) -> list[Record]:
    """A trial that was ranked by its network's own scores keeps them as its forecast's."""
    return [
        epoch
        if any(key.startswith("delivered_") for key in epoch)
        else epoch | {key.replace("validation_", "delivered_"): v for key, v in epoch.items()}
        for epoch in history
    ]


def _checkpoint_2(record: Record) -> Record:
    if "config" in record:
        return record | {"config": _config_2(record["config"])}
    return record | {"history": _ranked(record["history"])}  # of a trial


def _checkpoint_3(record: Record) -> Record:
    """The work that follows the epochs starts over, as its pieces have changed."""
    groups = {name: group for name, group in record["groups"].items() if "." not in name}
    record = record | {"groups": groups}
    if "tally" not in groups:  # of an update, which has only such pieces
        return record
    sums = groups["tally"]["sums"]
    groups["tally"] = {"denoising": sums[:, [0, 1]], "quantiles": sums[:, [0, 2]]}
    # A trial's checkpoint has no config, so its network is known by a weight that only it has.
    marks = {
        "future_positions": "patch",
        "scale_knots.weight": "prior-2",
        "embed_noisy.weight": "prior",
    }
    network = next((name for mark, name in marks.items() if mark in groups["network"]), "")
    if "config" in record:
        record["config"] = _config_3(record["config"])
        network = record["config"]["model"]["network"]
    groups |= {
        n: _weights_3(network, groups[n]) for n in ("network", "live", "best") if n in groups
    }
    return record


def _model_1(record: Record) -> Record:
    options = {"frequency": record["frequency"], "layout": "columns", "id_column": []}
    options |= {"time_column": []} if record["frequency"].isdigit() else {}
    return record | {
        "config": _settings_1(record["config"]),
        "steps": _STEPS_OF_1,
        "covariates": {"columns": [], "holidays": None},
        "source": {"options": options, "sha256": record["data_sha256"]},
    }


def _under(tensors: Record, old: str, new: str = "") -> Record:
    """Take the tensors with one prefix out, and give them another."""
    keys = [key for key in tensors if key.startswith(old)]
    return {new + key.removeprefix(old): tensors.pop(key) for key in keys}


def _model_2(record: Record) -> Record:
    """centre = trust · ((1 - share) · network + share · ridge) + (1 - trust) · naive."""
    tensors, config, centre = record["tensors"], _config_2(record["config"]), record["calibration"]
    held_out = _under(tensors, "held_out.")
    if held_out:
        earlier = _model_2(record["held_out"] | {"tensors": held_out})
        record, held_out = record | {"held_out": earlier}, earlier.pop("tensors")
    calibration = _under(tensors, "calibration.")
    trust, share = centre["trust"], centre["linear_share"]
    network = {"kind": "network", "weight": trust * (1 - share), "t_delta": record["t_delta"]}
    network["steps"] = record["steps"]
    # A fitted prior kept to a floor of zero whether or not it was guarded.
    floored = config["model"]["network"] == "prior" and not config["data"]["guard"]
    network["settings"] = {"data.guard": True} if floored and record["frequency"] else {}
    members, tensors = [network], _under(tensors, "", "members.0.")
    if (ridge := calibration.pop("linear", None)) is not None:
        members.append({"kind": "ridge", "weight": trust * share})
        tensors["members.1.weight"] = ridge
    if trust < 1:
        members.append({"kind": "naive", "weight": 1 - trust, "period": centre["naive_period"]})
    tensors |= _under(calibration, "", "calibration.") | _under(held_out, "", "held_out.")
    return (
        {"source": {}, "covariates": {"columns": [], "holidays": None}}
        | record
        | {
            "config": config,
            "members": members,
            "tensors": tensors,
        }
    )


def _model_3(record: Record) -> Record:
    """The network that had taken no steps was the pretrained one."""
    tensors, config, members = record["tensors"], _config_3(record["config"]), []
    if held_out := _under(tensors, "held_out."):
        earlier = _model_3(record["held_out"] | {"tensors": held_out})
        record, held_out = record | {"held_out": earlier}, earlier.pop("tensors")
    for index, member in enumerate(record["members"]):
        if member["kind"] == "network":
            settings, prefix = _without_retired(member["settings"]), f"members.{index}."
            evidence = 0.0 if member["steps"] else _PRETRAINED_EVIDENCE_OF_3
            member = member | {"settings": settings, "evidence": evidence}
            network = settings.get("model.network", config["model"]["network"])
            tensors |= _under(_weights_3(network, _under(tensors, prefix)), "", prefix)
        members.append(member)
    tensors |= _under(held_out, "", "held_out.")
    return record | {"config": config, "members": members}


def _search_1(record: Record) -> Record:
    cells = [cell | {"base": _settings_1(cell["base"])} for cell in record["cells"]]
    return record | {"settings": _settings_1(record["settings"]), "cells": cells}


def _search_2(record: Record) -> Record:
    """A cell listed what its data had decided. Now it keeps what the user asked for."""
    settings, cells = _settings_2(record["settings"]), []
    for cell in record["cells"]:
        base = _config_2(cell["base"])
        if record.get("rules", 1) > 1:
            fixed = {*settings, "data.dataset", "data.path", "data.horizon", "training.scale"}
            fixed |= {"training.validation_rows", "training.steps_per_epoch"}
            fixed -= set(cell.get("reopened", ()))
            base["asked"] = {k: v for k, v in flatten(base["asked"]).items() if k in fixed}
        cells.append(cell | {"base": base})
    trials = [trial | {"history": _ranked(trial["history"])} for trial in record["ledger"]]
    return record | {"settings": settings, "cells": cells, "ledger": trials}


def _search_3(record: Record) -> Record:
    """New trials are validated as the earlier ones were. Which kept their weights was not noted."""
    trials = [
        trial | {"weights": "kept"}
        if trial["number"] in record["members_kept"] and trial["status"] == "completed"
        else trial
        for trial in record["ledger"]
    ]
    bases = [_config_3(cell["base"]) for cell in record["cells"]]
    cells = [
        cell | {"base": base | {"asked": _IMPLIED_BY_3 | base["asked"]}}
        for cell, base in zip(record["cells"], bases, strict=True)
    ]
    return record | {"settings": _settings_3(record["settings"]), "cells": cells, "ledger": trials}


def _renamed_5(key: str, value: Any) -> Any:
    """Rename an earlier prior or its network, also among the choices of a space or a study."""
    if key not in ("model.prior", "model.network"):
        return value
    text = re.sub('"synthetic-[12]"', '"synthetic-3"', json.dumps(value))
    return json.loads(text.replace('"prior-2"', '"prior-3"'))


def _settings_5(given: Record, *, has_weights: bool = False) -> Settings:
    """The earlier priors are no longer shipped. All that has no copy of theirs gets today's."""
    old = _without_retired(flatten(given))
    settings = {key: value for key, value in old.items() if key not in _DROPPED_BY_6}
    if old.get("data.split") == "lengths" and not (
        old.get("data.dataset") or old.get("data.borders")
    ):
        test_from = round(1.0 - old.get("data.test_fraction", 0.2), 9)
        validation_from = round(test_from - old.get("data.validation_fraction", 0.1), 9)
        settings["data.borders"] = [validation_from, test_from]
    if old.get("model.prior") == "synthetic-1" and not has_weights:
        for name in _FIXED_BY_A_PRIOR:
            settings.pop(f"model.{name}", None)
        settings |= {"model.network": "prior-3"} if "model.network" in old else {}
    if members := old.get("model.members"):
        settings["model.members"] = [_settings_5(one, has_weights=has_weights) for one in members]
    kept = {k: v for k, v in settings.items() if has_weights and k == "model.prior"}
    return {key: _renamed_5(key, value) for key, value in settings.items()} | kept


def _config_5(config: Record, *, has_weights: bool = False) -> Record:
    own = {name: section for name, section in config.items() if name != "asked"}
    return nest(_settings_5(own, has_weights=has_weights)) | {"asked": _settings_5(config["asked"])}


def _holder_5(record: Record, *names: str, has_weights: bool = False) -> Record:
    """Migrate the settings that a record holds under `settings`, and under any further names."""
    held = record.keys() & {"settings", *names}
    return record | {name: _settings_5(record[name], has_weights=has_weights) for name in held}


def _choices_5(axes: Record) -> Record:
    return {key: _renamed_5(key, one) for key, one in axes.items() if key not in _DROPPED_BY_6}


def _judged(history: list[Record]) -> list[Record]:
    """A trial could be judged from its second epoch on."""
    return [{"settled": float(index > 0)} | epoch for index, epoch in enumerate(history)]


def _study_5(study: Record) -> Record:
    def grid(axes: Record) -> Record:
        return {
            name: {k: _settings_5(v) for k, v in axis.items()} if isinstance(axis, dict) else axis
            for name, axis in _choices_5(axes).items()
        }

    study = _holder_5(study, "baseline_settings")
    for part in ("files", "methods"):
        study[part] = {name: _holder_5(one) for name, one in study.get(part, {}).items()}
    train = [grid(one) for one in study.get("train", [{}])]
    return study | {"train": train, "score": grid(study.get("score", {}))}


def _budget_5(budget: Record) -> Record:
    models = {name: _settings_5(one) for name, one in budget.get("models", {}).items()}
    return _holder_5(budget) | {"models": models}


def _model_5(record: Record) -> Record:
    members = [_holder_5(member, has_weights=True) for member in record["members"]]
    record = record | {"config": _config_5(record["config"], has_weights=True), "members": members}
    return record | ({"held_out": _model_5(record["held_out"])} if record.get("held_out") else {})


def _search_5(record: Record) -> Record:
    return _holder_5(record) | {
        "cells": [cell | {"base": _config_5(cell["base"])} for cell in record["cells"]],
        "space": _choices_5(record["space"]),
        "portfolio": [_settings_5(recipe) for recipe in record.get("portfolio", ())],
        "ledger": [
            _holder_5(trial, "resolved") | {"history": _judged(trial["history"])}
            for trial in record["ledger"]
        ],
    }


def _checkpoint_5(record: Record) -> Record:
    """What followed the epochs is done again. So is the short tuning of `synthetic-1`."""
    groups = {name: group for name, group in record["groups"].items() if "." not in name}
    prior = record.get("config", {}).get("model", {}).get("prior")
    again = prior in (None, "synthetic-1") and "mixer.0.weight" in groups.get("network", ())
    record = record | {"groups": {} if again else groups}
    record |= {"config": _config_5(record["config"])} if "config" in record else {}
    return record | ({"history": _judged(record["history"])} if "history" in record else {})


# `dict` stands where a record needs no change. Version 5 only added settings that have defaults.
_MIGRATIONS: dict[str, list[Callable[[Record], Record]]] = {
    "config": [_settings_1, _settings_2, _settings_3, dict, _settings_5],
    "study": [_study_1, _study_2, dict, dict, _study_5],
    "budget": [dict, dict, dict, dict, _budget_5],  # it began at version 4
    "checkpoint": [_checkpoint_1, _checkpoint_2, _checkpoint_3, dict, _checkpoint_5],
    "model": [_model_1, _model_2, _model_3, dict, _model_5],
    "search": [_search_1, _search_2, _search_3, dict, _search_5],
}


def stamp(kind: str, record: Record) -> Record:
    """The record, headed by the name and version of its format."""
    name = {} if kind == "config" else {"format": f"distdiff-{kind}"}
    return name | {"format_version": FORMAT_VERSION} | record


def migrate(kind: str, record: Record, source: Path) -> Record:
    """The record in today's terms, without its version. One written by hand states none.

    A model's record comes with its `tensors`, a checkpoint's with its `groups` of tensors, and a
    search's with the `ledger` of its trials and the numbers of those whose weights are on disk.
    """
    given, record = record, dict(record)
    version = record.pop("format_version", None if "format" in record else _BY_HAND)
    if not isinstance(version, int) or version < 1:
        raise DistdiffError(f"{source} has no valid format_version, so it is damaged.")
    if version > FORMAT_VERSION:
        raise DistdiffError(
            f"{source} has {kind} format {version}, written by a newer distdiff; this one reads "
            f"up to format {FORMAT_VERSION}. Upgrade distdiff."
        )
    try:
        for step in _MIGRATIONS[kind][version - 1 :]:
            record = step(record)
    except (AttributeError, KeyError, TypeError) as error:
        if "format_version" not in given:  # its schema can say what is wrong with it
            return given
        raise DistdiffError(f"{source} is damaged or was edited ({error!r}).") from None
    return record
