"""From a structure to panels, with all that is checked on the way."""
