"""The operations that HTTP and MQTT share."""
