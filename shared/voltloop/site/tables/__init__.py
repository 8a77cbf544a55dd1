"""One streamed reader for tables as people save them: points, readings, profiles, forecasts."""

__all__: list[str] = []
