"""History matching: implausibility, regions and waves."""
