"""The shell around the control loop: MQTT, the solver process, stored state, HTTP and systemd."""
