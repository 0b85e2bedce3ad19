"""The daemon around the core: MQTT and worker processes."""
