"""An f that is known only as a callable on dense matrices."""
