from ._quality import write_quality_report as write_quality_report
from ._recording import write_report as write_report
