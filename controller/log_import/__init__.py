"""Imports sensor logs from CSV, InfluxDB, ThingSpeak and Home Assistant exports."""
