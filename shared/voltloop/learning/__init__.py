"""Zones, and the networks that estimate their loads and start the refiner."""

__all__: list[str] = []
