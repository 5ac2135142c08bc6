"""The compiled weighted elastic-net kernel that every method shares."""

from .design import Design
from .path import Glm, Grid, Moments, Solutions, elastic_net_path

__all__ = ["Design", "Glm", "Grid", "Moments", "Solutions", "elastic_net_path"]
