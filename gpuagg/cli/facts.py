"""The text of `gpuagg info`."""

from collections.abc import Mapping
from typing import Any

from gpuagg.cli.messages import aligned, count
from gpuagg.errors import size_in_words
from gpuagg.status import ADVICE, Status
from gpuagg.store.inventory import REPAIR, summarise
from gpuagg.store.layout import integrals_of, results_of

BOUNDARIES_IN_WORDS = {None: "", "walls": ", between walls", "periodic": ", on a ring"}
_SETTINGS = {"particles": "{} particles", "tolerance": "tolerance {:g}"}


def variables_in_words(study: Mapping[str, Any]) -> str:
    results = results_of(study)
    names = [
        f"{name} ({variable.dtype})" if variable.dtype == "float32" else name for name, variable in results.items()
    ]
    return ", ".join(names) + "; u is solved again when it is wanted" * ("u" not in results)


def store_facts(facts: Mapping[str, Any]) -> str:
    study = facts["study"]
    start, end = study["grid"]["domain"]
    save = study["time"]["save"]
    walls = BOUNDARIES_IN_WORDS[study["grid"].get("boundary")]
    rows = [
        ("members", "{members:,}: {done:,} done, {failed:,} failed, {pending:,} pending".format_map(facts)),
        *study["model"].items(),
        *((name, value) for name, value in study["initial"].items() if name in ("noise", "seed")),
        *(("integral", f"{name} = {formula}") for name, formula in integrals_of(study).items()),
        *(("fixed", f"{name} = {v:g}") for name, v in study["parameters"].items() if name not in facts["swept"]),
        *(("swept", f"{name} from {v['min']:g} to {v['max']:g}") for name, v in facts["swept"].items()),
        ("cells", f"{facts['cells']:,} of dx = {study['grid']['dx']:g} on [{start:g}, {end:g}]{walls}"),
        (
            "saved times",
            f"{facts['times']:,}, up to t = {save[-1] if isinstance(save, list) else study['time']['end']:g}",
        ),
        (
            "scheme",
            ", ".join(_SETTINGS.get(key, "{}").format(value) for key, value in study["solver"].items()),
        ),
        ("variables", ", ".join(facts["variables"]) if "copy" in facts else variables_in_words(study)),
        ("size", "unknown" if facts["bytes"] is None else size_in_words(facts["bytes"])),
        ("written by", f"gpuagg {facts['software']['gpuagg']}, {facts['backend']} backend"),
        ("format", f"version {facts['format_version']}"),
    ]
    if "copy" in facts:
        rows.append(("copy", "laid out by another program: its files are not checked, and gpuagg never writes to it"))
    for label, failure in facts["failures"].items():
        who = f"{count(failure['members'], 'member')}, first member {failure['first']}"
        rows.append(("failed", f"{label} ({who}). {ADVICE[Status[label.upper()]]}"))
    if damage := facts.get("damage"):
        lost = f"Members counted as pending for it: {damage['members']:,}."
        rows.append(("damaged", f"{summarise(damage['files'])}. {lost} {REPAIR}"))
    return aligned(rows)
