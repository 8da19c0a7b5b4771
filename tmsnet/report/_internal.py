"""What other packages of tmsnet may use from `report`, and users may not."""

from tmsnet.report._field import write_field_report
from tmsnet.report._group import GroupReport
from tmsnet.report._meps import write_mep_report
from tmsnet.report._pooled_methods import pooled_methods

__all__ = ["GroupReport", "pooled_methods", "write_field_report", "write_mep_report"]
