"""Flash options of typical boards, from minimal to full."""

from hil.flashing.settings import FlashOptions

_LORA_PINS = "sck=9,mosi=10,miso=11,cs=8,busy=13,dio1=14"
_LORA = {"radio": "sx1262", "frequency_mhz": 868.1, "lora_pins": _LORA_PINS}
BOARDS = {
    "ESP-NOW mote, ADC": FlashOptions(sensors=("adc:34",)),
    "ESP-NOW mote, DHT22": FlashOptions(sensors=("dht22:4",)),
    "ESP-NOW mote, BME280, gauge": FlashOptions(sensors=("bme280:21,22",), battery="li-ion:35"),
    "LoRa mote, DS18B20, gauge": FlashOptions(**_LORA, sensors=("ds18b20:4",), battery="li-ion:35"),
    "serial gateway": FlashOptions(gateway=True),
    "MQTT gateway": FlashOptions(gateway=True, wifi="site", mqtt="mqtt://broker"),
}
