"""Day-ahead plans of taps and capacitors, and the forecasts that they rest on."""

from voltloop.scheduling.day_ahead import schedule_day
from voltloop.scheduling.day_schedule import DaySchedule, Violation
from voltloop.scheduling.forecasts import noisy_forecast

__all__ = ["DaySchedule", "Violation", "noisy_forecast", "schedule_day"]
