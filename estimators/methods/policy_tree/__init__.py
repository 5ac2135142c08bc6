"""Policy trees: the shallow decision tree with the best doubly robust value (Athey and Wager 2021)."""

from .method import PolicyTreeMethod
from .options import PolicyTreeOptions

__all__ = ["PolicyTreeMethod", "PolicyTreeOptions"]
