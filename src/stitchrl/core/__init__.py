"""What every floor stands on: errors, argument checks, safe file writes and compilation."""

VERSION = "0.2.0"
