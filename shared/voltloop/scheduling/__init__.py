"""Day-ahead plans of taps and capacitors, and the forecasts that they rest on."""

from voltloop.scheduling.forecasts import noisy_forecast

__all__ = ["noisy_forecast"]
