"""The time and current of one measurement, for each sensor model that has a driver.

Currents and conversion times are the data sheets' maxima. Bus times are estimates. The drivers wait by these
figures, a board reports them in its `Description`, and a network file may name a model to get them.
"""

from protocol import overlay

DHT_REQUEST_MS = 275  # MicroPython's driver blocks for this long.
DHT_INTERVAL_MS = 2000
DHT_DURATION_MS = DHT_INTERVAL_MS + 2 * DHT_REQUEST_MS
DS18B20_CONVERSION_MS = 750
BME280_CONVERSION_MS = 11


@overlay("control")
def get_sensor_cost(model: str) -> tuple[int, int, int]:
    """Return the duration in ms, the processor's time in ms, and the sensor's current in µA."""
    return {
        "adc": (1, 1, 0),
        "bme280": (BME280_CONVERSION_MS, 10, 714),
        "dht11": (DHT_DURATION_MS, 2 * DHT_REQUEST_MS, 2500),
        "dht22": (DHT_DURATION_MS, 2 * DHT_REQUEST_MS, 1500),
        "ds18b20": (DS18B20_CONVERSION_MS, 30, 1500),
    }[model]
