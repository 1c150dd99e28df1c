"""Links and junctions as GeoJSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from diffsignal import tabulate
from diffsignal.errors import InputError, warn
from diffsignal.io.writing import staged
from diffsignal.solution import Solution


def save_geojson(solution: Solution, path: str | Path) -> None:
    """A line for each link and a point for each junction, in the input's coordinates."""
    network, path = solution.problem.network, Path(path)
    xy = network.nodes.xy
    if np.isnan(xy).all():
        raise InputError("GeoJSON needs node coordinates, and this network has none.")

    def feature(kind: str, points: np.ndarray, properties: dict[str, Any]) -> dict[str, Any]:
        geometry = {"type": kind, "coordinates": points.tolist()}
        known = {name: None if value != value else value for name, value in properties.items()}
        placed = np.isfinite(points).all()
        return {"type": "Feature", "geometry": geometry if placed else None, "properties": known}

    links = {
        name: np.asarray(own, object).tolist() for name, own in tabulate.links(solution).items()
    }
    ends = np.stack([xy[network.links.tail], xy[network.links.head]], 1)
    features = [
        feature("LineString", line, dict(zip(links, values, strict=True)))
        for line, *values in zip(ends, *links.values(), strict=True)
    ]
    junctions = tabulate.junctions(solution)
    features += [
        feature("Point", point, dict(zip(junctions, values, strict=True)))
        for point, *values in zip(network.at_junctions(xy), *junctions.values(), strict=True)
    ]
    collection: dict[str, Any] = {"type": "FeatureCollection", "features": features}
    if network.crs and network.crs.removeprefix("EPSG:") != "4326":
        # RFC 7946 dropped this member, but GIS programs still honour it.
        name = f"EPSG:{network.crs}" if network.crs.isdecimal() else network.crs
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    elif np.any(np.nanmax(np.abs(xy), 0) > (180, 90)):
        warn(f"{path}: the coordinates are not degrees, so set their system in your GIS program.")
    with staged(path.parent) as stage:
        (stage / path.name).write_text(json.dumps(collection, allow_nan=False), "utf-8")
