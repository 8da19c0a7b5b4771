"""From a file of any format to one prepared MNE object."""
