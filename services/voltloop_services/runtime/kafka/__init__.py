"""The Kafka host and client."""

__all__: list[str] = []
