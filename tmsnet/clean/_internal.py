"""What other packages of tmsnet may use from `clean`, and users may not."""

from tmsnet.clean._data.sphere_model import average_referenced, brain_covariance, directions

__all__ = ["average_referenced", "brain_covariance", "directions"]
