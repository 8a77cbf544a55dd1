"""Voltage estimation and control for distribution feeders: arrays and dataclasses in and out."""
