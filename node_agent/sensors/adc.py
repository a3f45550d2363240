"""An analogue input: volts at the pin, times a scale, plus an offset."""

from machine import ADC, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.sensors.registry import Registry

_FULL_SCALE = 0xFFFF


def attach(registry: "Registry", names: list[str], pin: int, scale: float, offset: float) -> None:
    adc = ADC(Pin(pin), atten=ADC.ATTN_11DB)

    def read() -> float | None:
        if adc.read_u16() == _FULL_SCALE:  # Saturated: the voltage is at or above full scale.
            registry.implausible += 1
            return None
        return adc.read_uv() / 1e6 * scale + offset  # type: ignore[no-any-return]

    registry.add_sensor(names[0], read)
