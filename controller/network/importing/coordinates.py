"""Project geographic coordinates to planar coordinates in metres."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.errors import InputError
from controller.files.text import format_value
from controller.network.importing.survey import SiteSurvey
from controller.network.model import NodeId

LATITUDES = ("latitude", "lat", "latdeg", "latitudedeg", "gpslat", "gpslatitude")
LONGITUDES = ("longitude", "lon", "lng", "long", "londeg", "longitudedeg", "gpslon", "gpslongitude")
METRIC_CRS = ("metres", "meters", "m")
"""Values of `crs` that declare x and y to be in metres and disable the detection of degrees."""

_MAX_SPAN_DEGREES = 2
"""Maximum extent of a site: 200 km, which exceeds any mesh of these radios."""
_MIN_SPAN_M = 0.05
"""A smaller extent is implausible in metres; in degrees this value is 5 km."""
_FAR_M = 100_000

_Positions = dict[NodeId, tuple[float, float]]


def is_geographic(positions: Sequence[tuple[float, float]]) -> bool:
    """Guess whether `positions` are degrees in either order: clustered, off the origin and very precise."""
    if len(set(positions)) < 2 or any(abs(value) > 180 for point in positions for value in point):
        return False
    points = np.array(positions)
    span, magnitudes = np.ptp(points, axis=0).max(), np.abs(points).max(axis=0)
    precise = span < _MIN_SPAN_M or not np.allclose(points, points.round(3), rtol=0, atol=1e-9)
    is_clustered = span < _MAX_SPAN_DEGREES and magnitudes.max() > max(5 * span, 1)
    return bool(precise and is_clustered and magnitudes.min() <= 90)


def convert_to_metres(survey: SiteSurvey, source: str, crs: str | None = None) -> None:
    """Set x and y in metres for the nodes whose positions are in degrees or map coordinates."""
    planar = {node: (keys["x"], keys["y"]) for node, keys in survey.nodes.items() if {"x", "y"} <= {*keys}}
    crs = crs or survey.crs
    if not planar:
        degrees = {node: point for node, entry in survey.nodes.items() if (point := _get_lon_lat(entry))}
    elif crs:
        degrees = {} if crs.lower() in METRIC_CRS else _transform_to_lon_lat(planar, crs, source)
    elif not survey.in_metres and is_geographic(list(planar.values())):
        degrees = planar
        notice = "x and y look like degrees, and are taken as longitude and latitude"
        survey.notices.append(f"{source}: {notice}; if they are lengths, add --crs metres")
    else:
        degrees = {}
        if not survey.in_metres and min(max(map(abs, point)) for point in planar.values()) > _FAR_M:
            advice = "for Web Mercator coordinates, add --crs EPSG:3857"
            survey.notices.append(f"{source}: x and y are taken as metres; {advice}")
    if degrees:
        _project_positions(survey, degrees, source)


def _get_lon_lat(entry: dict[str, Any]) -> tuple[float, float] | None:
    attributes = entry.get("attributes", {}).items()
    numbers = {name.replace("_", ""): value for name, value in attributes if not isinstance(value, str)}
    longitudes, latitudes = ([numbers[n] for n in names if n in numbers] for names in (LONGITUDES, LATITUDES))
    return (longitudes[0], latitudes[0]) if longitudes and latitudes else None


def _transform_to_lon_lat(positions: _Positions, crs: str, source: str) -> _Positions:
    from pyproj import Transformer  # Imported lazily, because it loads a database.
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
        return {node: transformer.transform(x, y) for node, (x, y) in positions.items()}
    except ProjError:
        advice = "give --crs a code such as EPSG:25832, or metres"
        raise InputError(f"{source}: unknown coordinate system {format_value(crs)}; {advice}") from None


def _project_positions(survey: SiteSurvey, degrees: _Positions, source: str) -> None:
    """Apply an azimuthal equidistant projection about the site's centre: at most 10 ppm error at 50 km."""
    from pyproj import Proj

    for node, (longitude, latitude) in degrees.items():
        if not (abs(latitude) <= 90 and -180 <= longitude <= 360):
            cause = f"mote {format_value(node)} is at latitude {latitude:g} and longitude {longitude:g}"
            raise InputError(f"{source}: {cause}, which is out of range; swap the two, or add --crs")
    longitudes, latitudes = np.array(list(degrees.values()), dtype=float).T
    # Circular mean, because a site may span the 180th meridian.
    centre = float(latitudes.mean()), math.degrees(np.angle(np.exp(1j * np.radians(longitudes)).sum()))
    east, north = Proj(proj="aeqd", lat_0=centre[0], lon_0=centre[1], ellps="WGS84")(longitudes, latitudes)
    for (node, point), x, y in zip(degrees.items(), east.tolist(), north.tolist(), strict=True):
        survey.set_property(node, "x", round(x, 3))
        survey.set_property(node, "y", round(y, 3))
        if not _get_lon_lat(survey.nodes[node]):
            survey.set_property(node, "longitude", round(point[0], 8))
            survey.set_property(node, "latitude", round(point[1], 8))
    survey.notices.append(
        f"{source}: positions are projected to metres east and north of latitude {centre[0]:.5f}, longitude "
        f"{centre[1]:.5f}; the site is {np.ptp(east):,.0f} m by {np.ptp(north):,.0f} m"
    )
    distances = np.hypot(east - np.median(east), north - np.median(north))
    if distances.max() > _FAR_M:
        mote, distance_km = format_value(list(degrees)[distances.argmax()]), distances.max() / 1000
        survey.notices.append(f"{source}: mote {mote} is {distance_km:,.0f} km from the others; check it")
