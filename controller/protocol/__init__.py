"""What travels over MQTT: topics, payloads, and the one adapter to the client library."""
