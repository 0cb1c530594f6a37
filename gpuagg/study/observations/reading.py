"""Read a study's observations, check them, and say what is left out."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpuagg.arrays import Mask, Texts, groups_of, rows_of_each
from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.study.checked import CheckedStudy
from gpuagg.study.columns import columns_or_file
from gpuagg.study.formulas import SCALE
from gpuagg.study.ground import Ground
from gpuagg.study.observations import Observations, checks
from gpuagg.study.observations.headings import NAMES, Headings
from gpuagg.study.observations.layout import unstack
from gpuagg.study.observations.stretches import around_centres
from gpuagg.study.schema import FitTable
from gpuagg.study.source import bundled_files
from gpuagg.study.table import Table
from gpuagg.study.table.file import read_table
from gpuagg.study.table.given import given_table

if TYPE_CHECKING:
    from pandas import DataFrame

ObservationSource: TypeAlias = "str | os.PathLike[str] | DataFrame | Mapping[str, ArrayLike]"

_ROWS_NAMED = 3


def read_observations(source: ObservationSource, study: CheckedStudy) -> Observations:
    """Read observations from a file, a bundled file's name, a DataFrame or a dict of columns.

    One whose time and place are known is kept without a value, since a census must know where it has gaps.
    """
    keys, ground = study.keys.fit or FitTable(), Ground.of(study.keys.grid)
    fixed = [name for name in study.keys.parameters if name in study.uses and name not in study.sweep.columns]
    headings = Headings.chosen(keys.columns, fixed, study.without_value)
    table = _table(source, headings)
    headings.require_given(table)
    observations, has_label, centres, unused = unstack(table, headings)
    for name, lack in study.without_value.items():
        if name not in observations.conditions:
            raise GpuaggError(f"{lack} In a fit, a column of that name can also set it.")

    observations = _without_incomplete_rows(observations, has_label)
    observations = replace(observations, experiment=_with_conditions(observations, study))
    if centres:
        observations = _around_centres(observations)
    checks.require_times(observations, study.keys.time.end, keys.start == "census")
    (checks.require_counts if observations.are_counts else checks.require_densities)(observations, ground)
    observations = replace(observations, value=np.where(observations.effort > 0, observations.value, np.nan))

    seen = observations.take(observations.is_seen)
    if unused:
        warn(_unused_in_words(unused, seen))
    if keys.noise == "poisson" and (disagreement := checks.disagreement(seen)):
        warn(disagreement)
    return observations


def _table(source: ObservationSource, headings: Headings) -> Table:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        path = path if os.path.exists(path) else bundled_files(".csv").get(str(path), path)
        return read_table(path, headings.all, allowing=headings.allowances())
    try:
        columns = columns_or_file(source)
    except ValueError as error:
        raise GpuaggError(f"observations: {error}.") from None
    assert not isinstance(columns, str)
    return given_table("observations", columns, headings.all, headings.allowances())


def _without_incomplete_rows(rows: Observations, has_label: bool) -> Observations:
    """Drop the rows whose time, place or experiment is missing, and the value of those that lack something else."""
    is_placed = ~np.isnan([rows.time, rows.start, rows.end, *rows.conditions.values()]).any(axis=0)
    is_placed &= (rows.experiment != "") | (not has_label)
    has_value = ~np.isnan([rows.value, rows.effort if rows.sigma is None else rows.sigma]).any(axis=0)
    if not (is_placed & has_value).any():
        raise GpuaggError(f"{rows.table.source}: every row has a missing value, so there is nothing to fit.")
    if not (is_placed & has_value).all():
        warn(_missing_in_words(rows, ~(is_placed & has_value)))
    return replace(rows, value=np.where(has_value, rows.value, np.nan)).take(is_placed)


def _missing_in_words(rows: Observations, is_missing: Mask) -> str:
    count, where = int(is_missing.sum()), np.unique(rows.row[is_missing])
    noun = "row" if len(rows) == rows.table.rows else "observation"
    named = ", ".join(map(rows.table.where, where[:_ROWS_NAMED])) + ", ..." * (len(where) > _ROWS_NAMED)
    subject = f"1 {noun} with a missing value is" if count == 1 else f"{count:,} {noun}s with a missing value are"
    return f"{rows.table.source}: {subject} left out, of {len(rows):,} ({named})."


def _with_conditions(rows: Observations, study: CheckedStudy) -> Texts:
    """Each row's label, with those of the model's conditions that differ under one label."""
    label = groups_of(rows.experiment)
    parts = [rows.experiment.tolist()]
    for name, values in rows.conditions.items():
        if study.uses[name] != SCALE and groups_of(label, values).max() > label.max():
            parts.append([f"{name} = {value:.15g}" for value in values])
    return np.array([", ".join(filter(None, of_row)) for of_row in zip(*parts, strict=True)], str)


def _around_centres(rows: Observations) -> Observations:
    start, end = np.empty((2, len(rows)))
    for some in rows_of_each(groups_of(rows.experiment)):
        start[some], end[some] = around_centres(rows.start[some], rows.time[some], rows.table.source)
    return replace(rows, start=start, end=end)


def _unused_in_words(unused: list[str], seen: Observations) -> str:
    listed = ", ".join(f"'{heading}'" for heading in unused)
    subject = f"the column {listed} is" if len(unused) == 1 else f"the columns {listed} are"
    sentences = [f"{seen.table.source}: {subject} left out. [fit.columns] can give a column its meaning."]
    if seen.are_counts and "sigma" in unused:
        sentences.append(" The error of a count follows from its mean.")
    if not seen.are_counts and seen.sigma is None:
        sentences.append(" The size of the errors goes under the name sigma.")
    if seen.has_repeats:
        sentences.append(f" Without them, rows repeat a time and place. {checks.TELL_APART}")
    absent = [name for name in NAMES if name not in seen.table.origins]
    sentences.append(next(filter(None, (did_you_mean(heading, absent) for heading in unused)), ""))
    return "".join(sentences)
