"""The compiled weighted elastic-net kernel that every method shares."""

from .design import Design
from .path import Glm, Grid, Moments, PenalizedPath, elastic_net_path

__all__ = ["Design", "Glm", "Grid", "Moments", "PenalizedPath", "elastic_net_path"]
