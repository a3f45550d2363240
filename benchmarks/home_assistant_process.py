"""Home Assistant's core with its MQTT integration and nothing else, for bench_home_assistant.py.

It runs in Home Assistant's own environment. For each line on stdin it prints its entities as JSON.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.components import mqtt
from homeassistant.const import Platform
from homeassistant.helpers import device_registry, entity_registry
from homeassistant.setup import async_setup_component


class WarningCollector(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.messages = []

    def emit(self, record):
        self.messages.append(self.format(record))


def get_entities(hass):
    devices, entities = device_registry.async_get(hass), {}
    for entry in entity_registry.async_get(hass).entities.values():
        if state := hass.states.get(entry.entity_id):
            name = f"{devices.async_get(entry.device_id).name}: {entry.original_name}"
            entities[name] = {"id": entry.entity_id, "state": state.state, **state.attributes}
    return entities


async def main(directory, port):
    logging.getLogger().addHandler(collector := WarningCollector())
    Path(directory, "configuration.yaml").touch()
    hass = core.HomeAssistant(directory)
    hass.config.skip_pip = True
    hass.config.set_time_zone("UTC")
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update(("http", "file_upload"))  # MQTT asks for them; so no server is started.
    mqtt.PLATFORMS[:] = [Platform.SENSOR]  # Cameras and the like need packages of their own.
    await async_setup_component(hass, "mqtt", {})
    await hass.async_start()
    data = {"broker": "127.0.0.1", "port": int(port)}
    await hass.config_entries.async_add(
        config_entries.ConfigEntry(
            version=1, minor_version=1, domain="mqtt", title="", data=data, source="user"
        )
    )
    while await hass.async_add_executor_job(sys.stdin.readline):
        print(json.dumps({"entities": get_entities(hass), "warnings": collector.messages}), flush=True)
    await hass.async_stop()


asyncio.run(main(*sys.argv[1:]))
