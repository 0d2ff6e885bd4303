"""Several engines: as processes of this machine, or as the actors of a Ray cluster."""
