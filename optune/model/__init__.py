"""The symbolic plant, its readers, the PID law and the closed loop."""
