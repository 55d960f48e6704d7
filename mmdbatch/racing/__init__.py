"""Will it help my model? A race of the sampler against shuffling, in the user's own loop."""

from .result import Race, RaceRun
from .running import race

__all__ = ["Race", "RaceRun", "race"]
