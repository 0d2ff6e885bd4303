"""The names under which detectors and annotation tools know people and their heads."""

PEOPLE = frozenset({"person", "persons", "people", "pedestrian", "pedestrians", "human", "humans", "body"})
HEADS = frozenset({"head", "heads", "face", "faces"})
