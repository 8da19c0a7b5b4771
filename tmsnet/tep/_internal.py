"""What other packages of tmsnet may use from `tep`, and users may not."""

from tmsnet.tep._measure import group_measures

__all__ = ["group_measures"]
