"""Links and junctions as GeoJSON."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from diffsignal.core.arrays import Floats
from diffsignal.core.errors import InputError, import_extra, warn
from diffsignal.io.writing import staged
from diffsignal.planning import Solution
from diffsignal.planning.results import tabulate


def save_geojson(solution: Solution, path: str | Path) -> None:
    """Write a line for each link and a point for each junction, with their figures.

    Args:
        solution: Its network needs coordinates. They become WGS84 if their projection is known.
        path: The file to write.
    """
    solution.problem.check_static("save_geojson")
    network, path = solution.problem.network, Path(path)
    if np.isnan(network.nodes.xy).all():
        raise InputError("GeoJSON needs node coordinates, and this network has none.")
    xy, crs = _in_wgs84(network.nodes.xy, network.crs)

    ends = np.stack([xy[network.links.tail], xy[network.links.head]], 1)
    features = list(_features("LineString", ends, tabulate.links(solution)))
    features += _features("Point", network.at_junctions(xy), tabulate.junctions(solution))
    collection: dict[str, Any] = {"type": "FeatureCollection", "features": features}
    if crs:
        # RFC 7946 dropped this member, but GIS programs still honour it.
        collection["crs"] = {"type": "name", "properties": {"name": crs}}
    elif np.any(np.nanmax(np.abs(xy), 0) > (180, 90)):
        warn(f"{path}: the coordinates are not degrees, so set their system in your GIS program.")
    with staged(path.parent) as stage:
        (stage / path.name).write_text(json.dumps(collection, allow_nan=False), "utf-8")


def _features(kind: str, coordinates: Floats, table: tabulate.Columns) -> Iterator[dict[str, Any]]:
    """Yield a feature for each row of the table. JSON has no NaN, so that becomes null."""
    for points, *row in zip(coordinates, *table.values(), strict=True):
        located = np.isfinite(points).all()
        geometry = {"type": kind, "coordinates": points.tolist()} if located else None
        cells = [None if cell != cell else cell for cell in row]
        properties = dict(zip(table, cells, strict=True))
        yield {"type": "Feature", "geometry": geometry, "properties": properties}


def _in_wgs84(xy: Floats, crs: str | None) -> tuple[Floats, str | None]:
    """Longitudes and latitudes, or else the coordinates as they are and their system."""
    if crs is None or crs.upper().removeprefix("EPSG:") in ("4326", "WGS84"):
        return xy, None
    crs = f"EPSG:{crs}" if crs.isdecimal() else crs
    try:
        transformer = import_extra("pyproj", "report").Transformer
        return np.stack(transformer.from_crs(crs, 4326, always_xy=True).transform(*xy.T), 1), None
    except (InputError, RuntimeError) as error:
        warn(f"The GeoJSON stays in the system {crs!r}, not WGS84. {error}")
        return xy, crs
