"""GeoJSON (RFC 7946): each Point feature is a mote, and its properties are attributes."""

from typing import Annotated, Any

from pydantic import BaseModel, Field

from controller.files.documents import Document
from controller.files.tables import normalise_name
from controller.files.text import format_value
from controller.network.ids import ID_COLUMNS
from controller.network.importing.positions import PositionRecord, add_positions
from controller.network.importing.survey import SiteSurvey
from controller.network.schema import MAX_NODES

_FEATURE_ID = ""
"""The key under which a feature's `id` is stored among its properties."""
_Values = dict[str, int | float | str]


class _Geometry(BaseModel):
    type: str
    coordinates: Any = None


class _Feature(BaseModel):
    id: int | float | str | None = None
    geometry: _Geometry | None = None
    properties: dict[str, Any] | None = None


class _Crs(BaseModel):
    properties: dict[str, Any]


class _Collection(BaseModel):
    features: Annotated[list[_Feature], Field(max_length=MAX_NODES, fail_fast=True)]
    crs: _Crs | None = None
    """Removed by the RFC, but QGIS writes it for a layer that is not in degrees."""


def read_geojson(document: Document, survey: SiteSurvey) -> None:
    if not isinstance(document.data, dict) or "features" not in document.data:
        raise document.make_error((), "positions in JSON must be a GeoJSON FeatureCollection")
    collection = document.validate(_Collection)
    points: dict[int, _Values] = {}
    for index, feature in enumerate(collection.features):
        if (point := _get_point(feature.geometry)) is not None:
            if not (isinstance(point, list) and point[1:] and all(type(n) in (int, float) for n in point)):
                cause = f"a point is two or three numbers, not {format_value(point)}"
                raise document.make_error(("features", index), cause)
            points[index] = _get_properties(feature) | dict(zip("xyz", point, strict=False))
    if not points:
        raise document.make_error((), "no feature is a Point")
    survey.crs = str(collection.crs.properties.get("name")) if collection.crs else "OGC:CRS84"
    key = _select_id_key(document, list(points.values()), survey)
    motes = []
    for index, values in points.items():
        name = str(values.pop(key, ""))
        values.pop(_FEATURE_ID, None)
        motes.append(PositionRecord(f"features[{index}]", name, values))
    add_positions(document.source, motes, survey)
    if skipped := len(collection.features) - len(points):
        survey.notices.append(f"{document.source}: skipped the features that are not points ({skipped:,})")


def _get_point(geometry: _Geometry | None) -> object:
    match geometry:
        case _Geometry(type="MultiPoint", coordinates=[point]):
            return point
        case _Geometry(type="Point", coordinates=point):
            return point or None
    return None


def _get_properties(feature: _Feature) -> _Values:
    properties = {normalise_name(name): value for name, value in (feature.properties or {}).items()}
    properties[_FEATURE_ID] = feature.id
    return {name: value for name, value in properties.items() if isinstance(value, int | float | str)}


def _select_id_key(document: Document, points: list[_Values], survey: SiteSurvey) -> str:
    """Return the property that matches the most ids of `survey`. A GIS adds its own row-number ids."""
    names = sorted({name for values in points for name in values} - {"x", "y", "z"})
    aliases = (*ID_COLUMNS, _FEATURE_ID)
    candidates = [name for alias in aliases for name in names if name.replace("_", "") == alias]

    def count_matches(name: str) -> int:
        return len({survey.ids.find_id(str(values.get(name, ""))) for values in points} - {None})

    candidates += [name for name in names if count_matches(name) > len(points) / 2]
    if not candidates:
        raise document.make_error((), "the features have no id; give each a property 'id' or 'name'")
    return max(candidates, key=count_matches)
