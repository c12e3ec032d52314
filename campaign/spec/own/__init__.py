"""Users' own parts: finding them, hashing them, and carrying them to workers."""

from campaign.spec.own.functions import Pickled, from_function
from campaign.spec.own.sources import Sources, from_reference

#: Either kind has a `hash`, pickles without the user's files, and gives its function in `opened()`.
Code = Pickled | Sources

__all__ = ["Code", "from_function", "from_reference"]
