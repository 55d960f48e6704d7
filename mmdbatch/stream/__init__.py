from .stream import MMDStream

__all__ = ["MMDStream"]
