"""Engines side by side, over one scene or many."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from affine import Affine

from dtmgrid.api.extract import extract
from dtmgrid.engines.base import Engine, Preset, Source
from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.errors import DtmgridWarning, ParameterError, say, warn
from dtmgrid.io.crs.units import height_unit, parse_crs
from dtmgrid.io.files.outputs import check_outputs, output_folder, staged, together
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.vectors.tables import write_table
from dtmgrid.storage.locating import writable_path
from dtmgrid.storage.names import PathLike
from dtmgrid.study.plan import Case, Item, Plan, Run, distinct, find_cases, inputs_of, listed, plan_runs
from dtmgrid.study.report.comparison import Report
from dtmgrid.study.scores import Tally
from dtmgrid.study.summary import by_class, differences
from dtmgrid.study.trial import Outcome, Reading, Trial, as_table, failures_noted


def compare(
    scenes: Item | Sequence[Item],
    output: PathLike | None = None,
    *,
    engines: str | Engine | Sequence[str | Engine] = ("crf", "mrf"),
    presets: Preset | Sequence[Preset] = (),
    sweep: Mapping[str, Iterable[Any]] | None = None,
    reference: Item | None = None,
    others: Mapping[str, Item] | None = None,
    source: Source | Literal["auto"] = "auto",
    resolution: float | None = None,
    crs: Any = None,
    nodata: float | None = None,
    z_unit: str | None = None,
    overwrite: bool = False,
    baseline: str | None = None,
    by: Item | None = None,
    reference_crs: Any = None,
    reference_offset: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Run engines over scenes, and score them where there is a reference.

    `source` and `resolution` are as for `extract`, `crs` and `nodata` as for `open_dsm`, and `by`, `reference_crs` and
    `reference_offset` as for `evaluate`.

    Args:
        scenes: DSMs, point clouds, or folders in which each file is a scene.
        output: A folder for the DTMs, `results.csv` and `report.html`. Without it nothing is written.
        engines: "crf", "mrf", or engines with their settings, a user's own among them.
        presets: Run each engine that has presets with each of these.
        sweep: Values by setting, such as `{"radius": [10, 20]}`. Engines that have the setting run with each.
            Anything that `options` takes can be swept. Sweeps multiply, to at most 1,000 runs.
        reference: Any that `evaluate` takes, or a folder with one under each scene's name. By default it is
            `NAME_ref.tif` beside a scene, and a classified cloud's own labels.
        others: Other tools' results by name: a DTM or a classified cloud, or a folder with one for each scene.
        z_unit: The unit of heights in every file.
        overwrite: Whether existing outputs may be replaced.
        baseline: The name of the run that differences are against. By default it is the first engine with nothing
            swept, which is run too if the sweep leaves it out.
        options: Further arguments of `extract`, `percentile`, and the engines' settings, such as `{"prior": "maps/"}`.
            A folder may hold a file for each scene.

    Returns:
        A row for each scene and run, with the measures of `evaluate`, the time, the iterations and the settings.
        All are scored on the cells that all cover, and `coverage` is each one's own share of the scene. Without a
        reference, `apart_rms`, `apart_mean` and `apart_p95` tell how far a terrain lies from the baseline's.
        A run that fails gives a warning, and its row tells why in `failure`. `attrs["pooled"]` holds each run's
        measures over all scenes as one. With several scenes, `attrs["differences"]` lists the mean difference in each
        measure between each two runs, with a paired, seeded 95% interval from `low` to `high`. `attrs["baseline"]`
        names the baseline, and `attrs["by"]` lists each run's pooled measures in each class.

    Examples:
        >>> import dtmgrid
        >>> table = dtmgrid.compare("sample_data/dsm.tif", reference="sample_data/terrain.tif")
        >>> table["run"].tolist()
        ['crf', 'mrf']
    """
    for name, given in ("sweep", sweep), ("others", others), ("options", options):
        if given and not hasattr(given, "items"):
            raise ParameterError(f"{name} is a {type(given).__name__}; give a dict, with a name for each entry")
    z_unit = z_unit and height_unit(None, z_unit)
    reading = Reading(parse_crs(crs), z_unit, nodata, parse_crs(reference_crs), reference_offset, by)
    others, fixed = others or {}, {"source": source, "resolution": resolution, **(options or {})}
    plan = plan_runs(listed(engines), listed(presets), sweep or {}, others, fixed, baseline)
    tools = [run.name for run in plan.runs if run.engine is None]
    cases = find_cases(listed(scenes), reference, dict(zip(tools, others.values(), strict=True)))
    folder = None if output is None else writable_path(output)
    names = ["report.html", "results.csv", *["results_by_class.csv"] * (by is not None)]
    files = [folder / name for name in names] if folder else []
    dtms = {key: folder / name for key, name in _dtm_names(cases, plan.runs).items()} if folder else {}

    with output_folder(folder, parents=True) if folder else nullcontext(), together(overwrite):
        check_outputs([*files, *dtms.values()], inputs_of(plan.runs, cases, by), overwrite)
        _warm_up(plan.runs)
        report = Report(plan, len(cases)) if folder else None
        rows, classes, pools = [], [], defaultdict[str, Tally](Tally)
        for number, case in enumerate(cases, 1):
            say(f"Scene {number} of {len(cases)}: {case.name}")
            outcomes = [Outcome(case.name, run, dtms.get((case.name, run.name))) for run in plan.runs]
            _try_scene(case, reading, plan, outcomes, report)
            rows += [outcome.row() for outcome in outcomes]
            classes += [{"scene": case.name} | row for row in by_class({one.run.name: one.tally for one in outcomes})]
            for outcome in outcomes:
                pools[outcome.run.name].merge(outcome.tally)
        table = as_table(rows)
        pooled = pd.DataFrame([tally.scores().as_row() for tally in pools.values()], list(pools)).astype(float)
        pairs, pooled_classes = differences(table, plan.baseline), by_class(pools)
        if report:
            with staged(files[0]) as (temporary,):
                temporary.write_text(report.html(table, pooled, pairs, pd.DataFrame(pooled_classes)), encoding="utf-8")
            for path, figures in zip(files[1:], (table, pd.DataFrame(classes)), strict=False):
                write_table(figures, path)
    table.attrs.update(pooled=pooled.to_dict("index"), differences=pairs, baseline=plan.baseline, by=pooled_classes)
    return table


def _try_scene(case: Case, reading: Reading, plan: Plan, outcomes: list[Outcome], report: Report | None) -> None:
    """Fill in the outcomes, draw them, and warn of failures: once if the scene can't be read."""
    trial, baseline = None, next(outcome for outcome in outcomes if outcome.run.name == plan.baseline)
    with _warnings_noted() as warned, failures_noted(*outcomes):
        trial = Trial(case, reading, baseline.run.options)
        trial.attempt(outcomes, baseline)
    if report:
        report.add_scene(trial, outcomes, warned)
    for outcome in outcomes if trial else outcomes[:1]:
        if outcome.failure:
            what = f"{outcome.run.name} on {case.name}" if trial else case.name
            warn(f"{what} failed: {outcome.failure}")


def _dtm_names(cases: Sequence[Case], runs: Sequence[Run]) -> dict[tuple[str, str], str]:
    """A safe file name for each scene and each engine's run."""

    def safe(name: str) -> str:
        return re.sub(r"[^\w=+.-]+", "_", name).lstrip("=+.-").encode()[:100].decode(errors="ignore") or "_"

    pairs = [(case.name, run.name) for case in cases for run in runs if run.engine is not None]
    stems = distinct((f"{safe(scene)}.{safe(run)}" for scene, run in pairs), "{}.{}")
    return {pair: f"{stem}.tif" for pair, stem in zip(pairs, stems, strict=True)}


def _warm_up(runs: Sequence[Run]) -> None:
    """Load the kernels and models on a toy scene, so that the first real one isn't charged for it."""
    heights = np.zeros((48, 48), np.float32)
    heights[20:30, 20:30] = 5
    toy = on_grid(heights, Affine(1, 0, 500_000, 0, -1, 0), parse_crs("EPSG:32631"), units="m")
    for name, preset in {(run.engine.name, run.settings.get("preset")) for run in runs if run.engine}:
        if name in ENGINES and preset in get_args(Preset):
            extract(toy, name, preset=preset)["changes"].compute()


@contextmanager
def _warnings_noted() -> Iterator[list[str]]:
    """Collect the library's warnings for the report, and give each once."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DtmgridWarning)
        yield messages
    for text, category in dict.fromkeys((str(warning.message), warning.category) for warning in caught):
        warnings.warn(text, category, stacklevel=5)
        messages += [text] if issubclass(category, DtmgridWarning) else []
