"""Response schemas of the HTTP and MQTT APIs. An unlimited or unknown value is null."""

from pydantic import BaseModel, ConfigDict, Field

from controller.control import Answer, Event
from controller.control.model.records import GAP_CAUSES
from controller.store.gaps import StoredGap

Id = int | str
Value = int | float | str | None


class TransportView(BaseModel):
    """The state of a serial port or a broker by which gateways are reached."""

    name: str
    connected: bool
    detail: str
    connects: int
    dropped: int


class BacklogView(BaseModel):
    """The readings that stored results lack, and that one mote is expected to hold in its log."""

    mote: Id
    readings: int
    since_ms: int = Field(description="The sampling time of the oldest")
    catching_up: bool = Field(description="False while the mote is away: dead, or in a silent network")


class Status(BaseModel):
    """A summary of the daemon's and the network's state."""

    activity: str = Field(description="waiting for a gateway, discovering, planning, installing or running")
    time_ms: int
    emulated: bool
    motes: int
    motes_alive: int
    gateways_alive: int
    queries_active: int
    days_left: float | None
    storage_error: str | None
    alarms: list[str] = Field(description="Active alarms: a dead gateway, a silent network, a full disk")
    online: bool = Field(description="False while no mote is reachable")
    links: list[TransportView]
    frames: int = Field(description="From gateways, since the daemon started")
    frames_overrun: int = Field(description="Left unacknowledged because the daemon was busy")
    frames_rejected: int = Field(description="Forged, damaged or replayed; counted at controller and motes")
    answers: int
    revisions: int
    backlogs: list[BacklogView] = Field(description="In the order of the motes' ids")


class SensorCost(BaseModel):
    """One measurement of a device, which yields all the readings in `names`."""

    names: list[str]
    duration_ms: float = Field(description="The time for which the sensor draws `current_ma`")
    awake_ms: float = Field(description="The time for which it occupies the processor")
    current_ma: float


class Mote(BaseModel):
    """A mote or a gateway: its position, its battery, and what its board reports about itself."""

    id: Id
    address: int
    gateway: bool
    alive: bool
    reachable: bool
    x: float | None
    y: float | None
    attributes: dict[str, Value]
    remaining_j: float | None
    level: float | None = Field(description="The remaining fraction of the battery's capacity")
    days_left: float | None
    heard_ms: int | None
    unsteady: bool = Field(description="It is flapping, and so is not used as a relay")
    battery_in_doubt: bool = Field(description="It has restarted, and has no gauge to show a new battery")
    board: str | None = Field(description="The chip's unique id, in hexadecimal")
    profile: str | None
    firmware: int | None
    sensors: list[str]
    sensor_costs: list[SensorCost]
    harvest_w: float = Field(description="The mean power of its solar panel, over day and night")
    energy_w: dict[str, float] = Field(description="The planned mean power, by cause")
    backlog: BacklogView | None


class RadioLink(BaseModel):
    """Two nodes that hear each other well enough to be used."""

    a: Id
    b: Id
    quality: float = Field(description="The product of both directions' delivery ratios")


class Network(BaseModel):
    """All known nodes, and the usable links between them."""

    motes: list[Mote]
    links: list[RadioLink]


class Path(BaseModel):
    """One hop that the plan uses, with its traffic."""

    sender: Id
    receiver: Id
    packets: float = Field(description="In a mean round")


class Host(BaseModel):
    """A node that runs an operator, in this share of the rounds."""

    operator: str
    node: Id
    share: float


class Battery(BaseModel):
    """A mote's battery, and how much it limits the network's life."""

    node: Id
    days_left: float | None
    days_per_joule: float | None = Field(description="The network lifetime that one more joule would add")


class Plan(BaseModel):
    """The installed placement and routes, with the life that they give beside its proven bound."""

    strategy: str
    round_ms: int
    lifetime_rounds: float | None
    bound_rounds: float | None
    lifetime_days: float | None = Field(description="From when it was made")
    bound_days: float | None
    baseline_days: dict[str, float | None] = Field(description="Other strategies' lifetimes, same batteries")
    paths: list[Path]
    hosts: list[Host]
    change_first: list[Battery]
    explanation: str
    notices: list[str]


class Column(BaseModel):
    """One column of a query's results, and what its values stand for."""

    name: str
    key: bool = Field(description="The key columns together identify a series")
    mote: bool = Field(description="Its values are ids of motes")
    sensor: str | None = Field(description="The source sensor, if the column keeps its quantity")
    unit: str | None


class Query(BaseModel):
    """A query that was added, with its state and its timing."""

    id: int
    text: str
    columns: list[str]
    state: str = Field(description="waiting, running, suspended, finished, stopped or failed")
    error: str | None
    period_ms: int | None
    interval_ms: int | None = Field(description="Between answers: the period, or a window's slide")
    silence_ms: int | None = Field(description="The longest time for which healthy motes send nothing")
    fields: list[Column] = Field(description="The metadata of each column")
    notices: list[str] = Field(default=[], description="The compiler's notices")


class Result(BaseModel):
    """A query's rows for one round, and how many of its sources they come from."""

    model_config = ConfigDict(extra="allow")  # For the optional fields of some queries' answers.

    query: int
    epoch: int
    time_ms: int
    rows: list[list[Value]]
    sources: int
    expected: int
    partial: bool
    truncated: bool
    missing: list[Id] = Field(description="The missing motes, including dead ones")
    provisional: bool = Field(description="Late readings may still come; the round's stored result follows")
    revision: int = Field(description="0, or if late readings revised it, above the query's earlier ones")

    @classmethod
    def from_answer(cls, answer: Answer) -> "Result":
        return cls(**vars(answer), partial=answer.sources < answer.expected)


class Curve(BaseModel):
    """Statistics for each of the history's times; null where the series has no number."""

    mean: list[float | None]
    min: list[float | None]
    max: list[float | None]


class Series(BaseModel):
    """The statistics over time of the rows that share one key, such as one mote's."""

    key: list[Value] = Field(description="The values of the key columns, in their order")
    address: int | None = Field(description="Of the mote, if the only key is one")
    values: dict[str, Curve] = Field(description="By the name of each value column")


class History(BaseModel):
    """A query's results over a period, summarised in equal steps for a chart."""

    query: int
    since_ms: int
    until_ms: int
    step_ms: int = Field(description="Between consecutive points. A larger difference is a gap")
    columns: list[Column]
    time_ms: list[int] = Field(description="The start of each step that has results")
    rounds: list[int]
    partial_rounds: list[int]
    missing: list[list[Id]]
    truncated: bool
    series_total: int
    series: list[Series]


class BatteryPoint(BaseModel):
    """One mote's remaining energy at one time."""

    time_ms: int
    remaining_j: float
    level: float = Field(description="The estimated remaining fraction of the capacity")
    gauge: float | None = Field(description="The fraction that the mote's gauge reports, if any")


class EventView(BaseModel):
    """Something that happened in the network, such as a death or a new plan."""

    time_ms: int
    kind: str
    text: str
    node: Id | None

    @classmethod
    def from_event(cls, event: Event) -> "EventView":
        return cls(**vars(event))


class GapView(BaseModel):
    """Consecutive readings of one mote that are permanently missing from one query. Bounds are inclusive."""

    query: int
    mote: Id = Field(description="Its present name")
    address: int
    first_epoch: int
    last_epoch: int
    first_ms: int
    last_ms: int
    cause: str = Field(description=", ".join(GAP_CAUSES))
    description: str = Field(description="The cause, in words")

    @classmethod
    def from_gap(cls, gap: StoredGap, mote: Id) -> "GapView":
        return cls(**gap._asdict(), mote=mote, description=GAP_CAUSES[gap.cause])


class Mistake(BaseModel):
    """An error response. For a query it includes the error's position in the text."""

    error: str
    reason: str | None = None
    line: int | None = None
    column: int | None = None
    start: int | None = None
    end: int | None = None
    suggestions: list[str] = []
    explain: bool | None = Field(None, description="True for an EXPLAIN, which belongs at /preview")
