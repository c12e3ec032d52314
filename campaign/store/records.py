"""The names by which the driver imports from `campaign.spec.records`."""

from campaign.spec.records import PartKey as Name
from campaign.spec.records import revision_notes

__all__ = ["Name", "revision_notes"]
