"""Which way a problem goes, what is tried after a failure, and the verdict on the result."""
