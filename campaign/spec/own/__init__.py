"""Users' own parts: finding them, hashing them, and sending them to workers."""

from campaign.spec.own.functions import PickledFunction, from_function
from campaign.spec.own.sources import SourceCode, from_reference

#: A user's function. Both classes have a `hash`, give the function in the context `opened()`, and
#: can be pickled and sent to a worker that lacks the user's files.
Code = PickledFunction | SourceCode

__all__ = ["Code", "SourceCode", "from_function", "from_reference"]
