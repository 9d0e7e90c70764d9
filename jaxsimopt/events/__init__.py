"""The parts of a discrete-event model, as pytrees. docs/events.md is the guide.

Nothing is changed in place: each operation returns the new part. Every operation takes `when`, and
does nothing where that is false, which stands in for Python's `if`.
"""

from jaxsimopt.events.calendar import Calendar, Event
from jaxsimopt.events.clock import Time
from jaxsimopt.events.loop import run
from jaxsimopt.events.queues import PriorityQueue, Queue
from jaxsimopt.events.servers import Servers
from jaxsimopt.events.stream import Stream
from jaxsimopt.events.tallies import Tally, TimeAverage
from jaxsimopt.events.tracing import trace

__all__ = [
    "Calendar",
    "Event",
    "PriorityQueue",
    "Queue",
    "Servers",
    "Stream",
    "Tally",
    "Time",
    "TimeAverage",
    "run",
    "trace",
]
