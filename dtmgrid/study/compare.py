"""Engines side by side, over one scene or many."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from affine import Affine

from dtmgrid.api.extract import extract
from dtmgrid.engines.base import Engine, Preset, Source
from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.errors import DtmgridWarning, ParameterError
from dtmgrid.io.crs.units import height_unit, parse_crs
from dtmgrid.io.files.outputs import check_outputs, output_folder, staged, together
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.masks.chosen import Chosen
from dtmgrid.io.vectors.tables import write_table
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import writable_path
from dtmgrid.storage.names import PathLike
from dtmgrid.study.plan import Case, Item, Plan, Run, distinct, find_cases, paths_in, plan_runs
from dtmgrid.study.report.comparison import Report
from dtmgrid.study.scores import Tally
from dtmgrid.study.summary import as_table, differences, pooled, pooled_by_class, row_of, rows_by_class
from dtmgrid.study.trial import Reading, Trial, TrialResult, failures_noted

log = logging.getLogger("dtmgrid")
_NOTICE = logging.INFO + 5  # The level that the command prints by default.

TABLE, TABLE_BY_CLASS, REPORT = "results.csv", "results_by_class.csv", "report.html"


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
        source: As for `extract`.
        resolution: As for `extract`.
        crs: Of the scenes, as for `open_dsm`.
        nodata: Of the scenes, as for `open_dsm`.
        z_unit: The unit of heights in every file.
        overwrite: Whether existing outputs may be replaced.
        baseline: The name of the run that differences are against. By default it is the first engine with nothing
            swept, which is run too if the sweep leaves it out.
        by: As for `evaluate`.
        reference_crs: As for `evaluate`.
        reference_offset: As for `evaluate`.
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

    Example:
        >>> import dtmgrid
        >>> table = dtmgrid.compare("sample_data/dsm.tif", reference="sample_data/terrain.tif")
        >>> table["run"].tolist()
        ['crf', 'mrf']
    """
    for name, given in ("sweep", sweep), ("others", others), ("options", options):
        if given and not hasattr(given, "items"):
            raise ParameterError(f"{name} is a {type(given).__name__}; give a dict, with a name for each entry")
    reading = Reading(
        parse_crs(crs), z_unit and height_unit(None, z_unit), nodata, parse_crs(reference_crs), reference_offset, by
    )
    others, fixed = others or {}, {"source": source, "resolution": resolution, **(options or {})}
    plan = plan_runs(_listed(engines), _listed(presets), sweep or {}, others, fixed, baseline)
    tools = [run.name for run in plan.runs if run.engine is None]
    cases = find_cases(_listed(scenes), reference, dict(zip(tools, others.values(), strict=True)))
    folder = None if output is None else writable_path(output)
    study = _Study(cases, plan, reading, folder)
    with output_folder(folder, parents=True) if folder else nullcontext(), together(overwrite):
        given_files = [Chosen.of(path).source for run in plan.runs for path in paths_in({**run.options, "by": by})]
        check_outputs(study.outputs, [*given_files, *(path for case in cases for path in case.paths)], overwrite)
        return study.run()


class _Study:
    def __init__(self, cases: list[Case], plan: Plan, reading: Reading, folder: AnyPath | None) -> None:
        runs, self._baseline, self._by_class = plan.runs, plan.baseline, list[dict[str, Any]]()
        self._cases, self._runs, self._reading, self._folder = cases, runs, reading, folder
        self._pools = {run.name: Tally() for run in runs}
        self._report = Report(plan)
        pairs = [(case.name, run.name) for case in cases for run in runs if run.engine is not None]
        stems = distinct((f"{_file_name(scene)}.{_file_name(run)}" for scene, run in pairs), "{}.{}")
        self._dtms = {pair: folder / f"{stem}.tif" for pair, stem in zip(pairs, stems, strict=True)} if folder else {}

    @property
    def outputs(self) -> list[AnyPath]:
        names = [REPORT, TABLE, *[TABLE_BY_CLASS] * (self._reading.by is not None)]
        return [*(self._folder / name for name in names), *self._dtms.values()] if self._folder else []

    def run(self) -> pd.DataFrame:
        _warm_up(self._runs)
        rows = []
        for number, case in enumerate(self._cases, 1):
            log.log(_NOTICE, "Scene %d of %d: %s", number, len(self._cases), case.name)
            rows += self._run_case(case)
        table, pools = as_table(rows), pooled(self._pools)
        table.attrs["pooled"] = pools.to_dict("index")
        table.attrs["differences"] = differences(table, self._baseline)
        table.attrs["baseline"], table.attrs["by"] = self._baseline, pooled_by_class(self._pools)
        if self._folder:
            write_table(table, self._folder / TABLE)
            if self._reading.by is not None:
                write_table(pd.DataFrame(self._by_class), self._folder / TABLE_BY_CLASS)
            with staged(self._folder / REPORT) as (html,):
                html.write_text(self._report.html(table, pools), encoding="utf-8")
        return table

    def _run_case(self, case: Case) -> list[dict[str, Any]]:
        trial, outcomes = None, [TrialResult(run) for run in self._runs]
        with _assumptions() as assumed, failures_noted(*outcomes):
            trial = Trial(case, self._reading, next(run.options for run in self._runs if run.name == self._baseline))
            paths = [self._dtms.get((case.name, run.name)) for run in self._runs]
            outcomes = trial.attempt(self._runs, self._baseline, paths)
        if self._folder:
            self._report.add_scene(case.name, trial, outcomes, assumed)
        rows = []
        for outcome in outcomes:
            self._pools[outcome.run.name].merge(outcome.tally)
            self._by_class += rows_by_class(case.name, outcome)
            if outcome.failure and (trial or outcome is outcomes[0]):
                what = f"{outcome.run.name} on {case.name}" if trial else case.name
                warnings.warn(f"{what} failed: {outcome.failure}", DtmgridWarning, stacklevel=4)
            dtm = self._dtms.get((case.name, outcome.run.name)) if outcome.labels is not None else None
            rows.append(row_of(case.name, outcome, dtm.name if dtm else None))
        return rows


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Sequence | Iterator) and not isinstance(given, str) else [given]


def _file_name(name: str) -> str:
    return re.sub(r"[^\w=+.-]+", "_", name).lstrip("=+.-").encode()[:100].decode(errors="ignore") or "_"


def _warm_up(runs: Sequence[Run]) -> None:
    """Load the kernels and models on a toy scene, so that the first real one isn't charged for it."""
    heights = np.zeros((48, 48), np.float32)
    heights[20:30, 20:30] = 5
    toy = on_grid(heights, Affine(1, 0, 500_000, 0, -1, 0), parse_crs("EPSG:32631"), units="m")
    for name, preset in {(run.engine.name, run.settings.get("preset")) for run in runs if run.engine}:
        if name in ENGINES and preset in get_args(Preset):
            extract(toy, name, preset=preset)["changes"].compute()


@contextmanager
def _assumptions() -> Iterator[list[str]]:
    """Collect the library's warnings for the report, and give each once."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DtmgridWarning)
        yield messages
    for text, category in dict.fromkeys((str(warning.message), warning.category) for warning in caught):
        warnings.warn(text, category, stacklevel=6)
        messages += [text] if issubclass(category, DtmgridWarning) else []
