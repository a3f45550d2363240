"""The read models that HTTP and MQTT serve."""
