"""Feature flow: corners on each detection, followed through a ring of pyramids in both directions."""
