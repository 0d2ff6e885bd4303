"""What is assumed of every scene. The tracker, the smoother and a camera's learning all go by these."""

MOMENT = 0.3  # seconds within which a person keeps their velocity, and a detector repeats its error
HABIT = 4.0  # seconds for which a person keeps their pace, their manner and their looks
MEMORY = 30.0  # seconds over which a camera's estimates fade
RARE = 0.003  # the chance of an event that has no visible cause, such as a clear person's not being detected
