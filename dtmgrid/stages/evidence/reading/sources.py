"""Known terrain heights in any of their forms: a cloud, a table, vector points, a DataFrame or an array."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from dtmgrid.errors import InputError
from dtmgrid.io.crs import units
from dtmgrid.io.points import altimetry
from dtmgrid.io.points.batch import GROUND, LOW_NOISE, UNCLASSIFIED, Batch
from dtmgrid.io.points.cloud import Cloud, open_cloud
from dtmgrid.io.points.columns import AXES, TableFile, assign_roles, is_measured, plain_name
from dtmgrid.io.vectors.reading import Features, features_in

_HELD = 2_000_000  # Points. A cloud with more is read twice, to tell if it is classified.
_CLASSES_DOUBTED = 2.0  # Metres by which class 2 of a table may usually lie above class 1 beside it.


class Heights(NamedTuple):
    points: np.ndarray
    """Rows of x, y, z."""
    chosen: np.ndarray
    """Which of the batch's rows in the source they are, as a mask."""
    unusable: int
    """How many more were flagged as bad, or had no height."""


@dataclass(frozen=True)
class PointSource:
    name: str
    crs: CRS | None
    z_unit: str | None
    """None unless the file states it."""
    is_ellipsoidal: bool
    batches: Callable[[], Iterator[Heights]]


def open_points(given: Any, crs: Any = None) -> PointSource:
    """`crs` replaces the points' own."""
    crs = units.parse_crs(crs)
    if features := features_in(given):
        names = [plain_name(name) for name in features.numeric_fields]
        is_mission = altimetry.is_ellipsoidal(names)
        return PointSource(
            features.name, crs or features.crs, "m" if is_mission else None, is_mission, partial(_of_features, features)
        )
    if isinstance(given, pd.DataFrame):
        return _of_frame(given, crs)
    cloud = open_cloud(given, crs=crs)
    stated = cloud.z_unit if any(file.georeference().z_unit for file in cloud.files) else None
    return PointSource(cloud.name, cloud.crs, stated, cloud.files[0].is_ellipsoidal, partial(_of_cloud, cloud))


def _of_cloud(cloud: Cloud) -> Iterator[Heights]:
    """The ground, if anything is classified; otherwise every point."""
    batches, first, held = cloud.batches(), list[Batch](), 0
    while held < _HELD and (batch := next(batches, None)) is not None:
        first, held = [*first, batch], held + len(batch.x)
    with warnings.catch_warnings(action="ignore"):  # The other pass gives them.
        further = cloud.batches() if held >= _HELD else ()
        classified = any((batch.classes[batch.valid] > UNCLASSIFIED).any() for batch in chain(first, further))
    for number, batch in enumerate(chain(first, batches)):
        if not number and isinstance(cloud.files[0], TableFile):
            _refuse_other_classes(batch, cloud.name)
        chosen = batch.valid & (batch.classes == GROUND) if classified else batch.valid
        yield Heights(np.column_stack([batch.x, batch.y, batch.z])[chosen], chosen, int((~batch.valid).sum()))


def _refuse_other_classes(batch: Batch, name: str) -> None:
    """In LAS, what is unclassified lies above the ground. In ICESat-2's codes, 1 is the ground and 2 the canopy."""
    from scipy.spatial import KDTree

    places = np.column_stack([batch.x, batch.y])
    ones, twos = (batch.valid & (batch.classes == code) for code in (UNCLASSIFIED, GROUND))
    if ones.any() and twos.any():
        nearest = KDTree(places[ones]).query(places[twos])[1]
        if np.quantile(batch.z[twos] - batch.z[ones][nearest], 0.25) > _CLASSES_DOUBTED:
            raise InputError(
                f"in {name}, class 2 lies above class 1, so it can't be the ground; if these are ICESat-2's classes, "
                "name their column classed_pc_flag"
            )


def _of_features(features: Features) -> Iterator[Heights]:
    import shapely

    names = [plain_name(name) for name in features.numeric_fields]
    height = assign_roles(features.numeric_fields).get("z")
    for shapes, fields in features.with_fields():
        if (shapely.get_dimensions(shapes) > 0).any():
            raise InputError(f"{features.name} holds lines or polygons; give points, or give these as --breaklines")
        points, feature = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        # Exports often give flat points a z of 0.
        if height is not None and (altimetry.is_ellipsoidal(names) or not np.nan_to_num(points[:, 2]).any()):
            points[:, 2] = fields[height][feature]
        if len(points) and np.isnan(points[:, 2]).all():
            raise InputError(
                f"the points of {features.name} have no heights; give them a z, or a numeric field named z or elevation"
            )
        yield _usable(
            points, {name: values[feature] for name, values in zip(names, fields, strict=True)}, features.name
        )


def _of_frame(table: pd.DataFrame, crs: CRS | None) -> PointSource:
    table, name = table.select_dtypes(["number", "bool"]), "the table"
    titles = [str(title) for title in table.columns]
    roles, names = assign_roles(titles), [plain_name(title) for title in titles]
    if not set(AXES) <= set(roles):
        raise InputError("the table of ground points needs columns named x, y and z; rename them, or give an array")
    values = table.to_numpy(np.float64, na_value=np.nan)
    heights = _usable(values[:, [roles[axis] for axis in AXES]], dict(zip(names, values.T, strict=True)), name)
    is_mission = altimetry.is_ellipsoidal([names[roles["z"]]])
    crs = crs or (CRS(4979) if is_mission and names[roles["x"]].startswith("lon") else None)
    return PointSource(name, crs, "m" if is_mission else None, is_mission, partial(iter, [heights]))


def _usable(points: np.ndarray, columns: dict[str, np.ndarray], name: str) -> Heights:
    usable = np.isfinite(points).all(axis=1) & is_measured(points[:, 2])
    if (classes := altimetry.las_classes(columns, name)) is not None:
        chosen = usable & (classes == GROUND)
        return Heights(points[chosen], chosen, int((~usable | (classes == LOW_NOISE)).sum()))
    return Heights(points[usable], usable, int((~usable).sum()))
