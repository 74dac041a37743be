"""The policy of `Auto`: selection, fallbacks and transforms; and the one verdict."""
