"""Transports to gateways: serial ports and an MQTT broker."""
