"""What other packages of tmsnet may use from `clean`, and users may not."""

from tmsnet.clean._data.sphere_model import average_referenced, brain_covariance, directions
from tmsnet.clean._finishing.electrode_errors import electrode_errors

__all__ = ["average_referenced", "brain_covariance", "directions", "electrode_errors"]
