"""Request models and validation for mote administration, shared by HTTP and MQTT."""

from typing import Annotated, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from controller.control import Controller
from controller.control.model.mote import Mote
from controller.errors import InputError, NotFoundError
from controller.files.documents import normalise_keys
from controller.files.text import format_value
from controller.files.validation_errors import format_request_error
from controller.network.ids import MAX_ID_LENGTH
from controller.network.schema import HarvestPower, Id, Metres, validate_attributes
from controller.query.semantics.sensor_table import AGENT_SENSORS

MAX_ATTRIBUTES = 64
"""The maximum number of attributes in one request."""


def _validate_attributes(value: object) -> dict[str, int | float | str | None]:
    attributes = validate_attributes(value)
    assert isinstance(value, dict)
    if len(value) > MAX_ATTRIBUTES:
        raise ValueError(f"at most {MAX_ATTRIBUTES} can be set at once, not {len(value)}")
    for name in (names := normalise_keys(value)):
        if not 0 < len(name) <= MAX_ID_LENGTH or not name.isprintable():
            raise ValueError(
                f"a name has 1 to {MAX_ID_LENGTH} printable characters, unlike {format_value(name)}"
            )
    return {name: attributes.get(name) for name in names}


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid")


class MoteEdit(_Request):
    """Changes to a mote. Omitted fields are unchanged."""

    name: Id | None = None
    attributes: Annotated[
        dict[str, int | float | str | None], PlainValidator(_validate_attributes, json_schema_input_type=dict)
    ] = Field(default={}, description="Null removes one")
    position: tuple[Metres, Metres] | None = None
    harvest_w: HarvestPower | None = Field(default=None, description="A solar panel's mean power; 0 for none")


class Joining(_Request):
    """A request that the network listen for new motes for a while."""

    seconds: int = Field(default=300, description="From 60 to 3,600")


class Opened(BaseModel):
    """The time during which the network listens for new motes."""

    from_ms: int = Field(description="Sleeping motes listen only after the request has reached them")
    until_ms: int


def require_mote(controller: Controller, address: int) -> Mote:
    if address not in controller.topology.motes:
        raise NotFoundError(f"mote {address} was forgotten during the request")
    return controller.topology.motes[address]


def check_attribute_names(controller: Controller, edit: MoteEdit) -> None:
    """Reject attributes named like a sensor or built-in column, which they would shadow on all motes."""
    built_ins = {name: query.id for query in controller.queries.list_active() for name in query.built_ins}
    sensors = dict.fromkeys(AGENT_SENSORS, "every mote reports")
    if plan := controller.plan:
        for query_id, query in zip(plan.query_ids, plan.deployment.queries, strict=True):
            if controller.queries.by_id[query_id].active:
                sensors |= dict.fromkeys(query.sensors, f"query {query_id} reads; stop the query first")
                built_ins |= dict.fromkeys(query.built_ins, query_id)
    sensors |= dict.fromkeys(controller.settings.options.sensors or (), "the settings list")
    for mote in controller.topology.motes.values():
        sensors |= dict.fromkeys(mote.board.sensors, f"mote {mote.node.id} has")
    for sensor, reason in sensors.items():
        if edit.attributes.get(sensor.lower()) is not None:
            raise InputError(f"an attribute cannot be named {sensor}: it would hide a sensor that {reason}")
    for name, query_id in built_ins.items():
        if edit.attributes.get(name) is not None:
            raise InputError(
                f"an attribute cannot be named {name}: it would hide the built-in column that"
                f" query {query_id} reads; stop the query first"
            )


R = TypeVar("R", bound=_Request)


def parse_request(model: type[R], fields: object) -> R:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(format_request_error(first, first["loc"])) from None
