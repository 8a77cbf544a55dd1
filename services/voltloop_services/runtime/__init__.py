"""What a service is, and the hosts that run one."""

from voltloop_services.runtime.alarms import Alarms
from voltloop_services.runtime.service import Service

__all__ = ["Alarms", "Service"]
