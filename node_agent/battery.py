"""Energy accounting from the time spent in each power state, and an optional voltage gauge."""

from protocol import overlay

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.drivers import Clock, Settings
    from node_agent.radios.supervised import SupervisedRadio
    from node_agent.sensors.gauge import Gauge


class Battery:
    """Accumulates in integers: a single-precision sum would stop growing within weeks."""

    @overlay("resume")
    def __init__(self, profile: "Settings", radio: "SupervisedRadio", now: "Clock") -> None:
        self._profile = profile
        self._radio = radio
        self._now = now
        self._boot_ms = now()
        self._before_boot_uj = 0
        self.asleep_ms = 0
        self.gauge: Gauge | None = None

    def get_spent_j(self) -> float:
        """Return the energy used since the last cold boot."""
        return self._compute_spent_uj() / 1e6

    def get_level(self) -> float | None:
        return self.gauge.get_level() if self.gauge else None

    @overlay("resume")
    def account_deep_sleep(self, sleep_ms: int) -> None:
        """Add the sleep, and a wake that only samples."""
        profile = self._profile
        boot_j = profile["boot_j"] * profile.get("sample_boot_ratio", 1)  # Older settings lack the ratio.
        self._before_boot_uj += round(sleep_ms * profile["deep_sleep_w"] * 1000 + boot_j * 1e6)

    @overlay("resume")
    def account_agent_load(self) -> None:
        """Add the rest of a wake that starts the agent."""
        profile = self._profile
        self._before_boot_uj += round(profile["boot_j"] * (1 - profile.get("sample_boot_ratio", 1)) * 1e6)

    def save(self) -> list[int]:
        return [self._compute_spent_uj()]

    def restore(self, numbers: list[int]) -> None:
        [self._before_boot_uj] = numbers

    def _compute_spent_uj(self) -> int:
        profile, radio = self._profile, self._radio
        # `wake_j` covers the radio's start-up time.
        idle_ms = self.asleep_ms + radio.starting_ms
        listening_ms = radio.get_on_ms()
        spent_mj: float = (
            idle_ms * profile["sleep_w"]
            + (self._now() - self._boot_ms - idle_ms - listening_ms) * profile["processor_w"]
            + listening_ms * profile["listen_w"]
            + radio.sending_us / 1000 * (profile["send_w"] - profile["listen_w"])
            + radio.starts * profile["wake_j"] * 1000
        )
        return self._before_boot_uj + max(0, round(spent_mj * 1000))
