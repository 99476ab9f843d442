"""Pictures of fitted models. Each function takes ``ax``, returns the Axes and never calls ``show``."""

__all__: list[str] = []
