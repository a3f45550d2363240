"""Publishing, requests and Home Assistant discovery over MQTT."""
